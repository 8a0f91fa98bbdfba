"""An estimate of a prediction's error, from two signs of trouble.

One is the residual on cells that the solve did not minimise. The other is the distance from the
training runs. Training measured both for each run, beside its errors. Each kind of model scales
the nearby runs' errors by a prediction's own signs.
"""

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.predict.fields import FieldDecoder
from romcore.predict.request import Request

LARGE = 0.1  # an estimate above this is a warning
_CELLS, _STEPS = 512, 12  # that stand for a whole pressure field


def distance(request: Request) -> float:
    """sum |w| d^2 over the runs, which bounds an interpolation's error; zero at a training run.

    Under schedules it is one inside the trained range, and grows with the excess outside.
    """
    history = request.blend_at(request.steps).history
    if history is None:
        return float(
            np.abs(request.weights) @ request.region.interpolant.distances(request.blend.point) ** 2
        )
    return beyond_range(request) ** 2


def beyond_range(request: Request) -> float:
    """One inside the trained range, and one more for each tenth of it beyond."""
    history = request.blend_at(request.steps).history
    points = request.blend.point if history is None else history
    low, high = request.model.box
    excess = np.maximum(low - points, points - high) / np.where(high > low, high - low, np.inf)
    return float(1 + 10 * max(excess.max(), 0))


class Nearby:
    """What training measured on the runs, averaged over those near a request."""

    def __init__(self, request: Request) -> None:
        assert request.region.calibration is not None
        self.calibration, self._request = request.region.calibration, request
        interpolant = request.region.interpolant
        self._shares = np.ones(len(interpolant.nodes))
        if request.model.histories is None:
            history = request.blend_at(np.linspace(request.steps[0], request.steps[-1], 16)).history
            own = [request.blend.point] if history is None else np.clip(history, *request.model.box)
            shares = np.array([(interpolant.distances(point) + 1e-9) ** -2 for point in own])
            self._shares = (shares / shares.sum(axis=1, keepdims=True)).mean(axis=0)

    def __call__(self, table: Floats) -> Floats:
        """A geometric mean, in which a run with no error, as one at rest, counts as small."""
        ordered = np.sort(table, axis=0)  # `np.median` is slow on small tables
        median = (ordered[(len(table) - 1) // 2] + ordered[len(table) // 2]) / 2
        logs = np.log(np.maximum(table, 0.1 * median) + 1e-30)
        return np.asarray(np.exp(self._shares @ logs / self._shares.sum()))

    def by_residual(self, residual: float) -> float:
        """Over that of the runs."""
        return float(residual / self(self.calibration.signs)[0])

    def by_distance(self) -> float:
        return float(distance(self._request) / self(self.calibration.signs)[1])


def derive_errors(
    request: Request, latent: Floats, pressure: float, forces: dict[str, str]
) -> dict[str, float]:
    """From the estimate for the `pressure`. `forces` has each one's patch.

    An ambient pressure hides any error in p itself, so it is also set against p less its mean.
    """
    problem, nearby = request.model.problem, Nearby(request)
    calibration = nearby.calibration
    cells = np.unique(np.linspace(0, problem.mesh.n_cells - 1, _CELLS).astype(int))
    places = np.linspace(len(latent) > 1, len(latent) - 1, 2 * _STEPS + 1)[1::2]
    rows = np.unique(places.round().astype(int))
    values = (
        FieldDecoder(request, cells).decode("p", request.steps[rows], latent[rows]).astype("f8")
    )
    shares = problem.mesh.geometry.volumes[cells] / problem.mesh.geometry.volumes[cells].sum()
    sizes = [np.sqrt(own**2 @ shares).sum() for own in (values, values - values @ shares[:, None])]
    found = {"p.differences": pressure * sizes[0] / sizes[1] if sizes[1] else 0.0}
    usual = nearby(calibration.gaps if problem.steady else calibration.errors)
    usual = usual[problem.fields.index("p")]
    for name, patch in forces.items():
        if patch in calibration.forces:
            found[f"{name}.force"] = nearby(calibration.forces[patch]) * pressure / usual
    return {name: float(min(error, 1e3)) for name, error in found.items()}


def error_warnings(estimate: dict[str, float]) -> list[str]:
    large = [f"{error:.0%} in {name}" for name, error in estimate.items() if error > LARGE]
    if not large:
        return []
    return [
        f"the estimated error is {', '.join(large)}, which is over {LARGE:.0%}; do not rely on "
        "this prediction without a run of the solver to check it"
    ]
