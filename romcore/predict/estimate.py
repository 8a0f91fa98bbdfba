"""An estimate of a prediction's error, from two signs of trouble.

One is the residual on cells that the solve did not minimise. The other is the distance from the
training runs. Training measured both for each run, beside its errors (`romcore.train.tune`). A
prediction scales the nearby runs' errors by its own signs.
"""

from functools import partial

import numpy as np

from romcore.bundle.model import Calibration
from romcore.kernels.arrays import Floats
from romcore.predict.fields import FieldDecoder
from romcore.predict.request import Request

LARGE = 0.1  # an estimate above this is a warning
_SLOWLY = 0.8  # a power: the pressure's error falls less quickly than a steady residual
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
    return _beyond(request) ** 2


def _beyond(request: Request) -> float:
    """One inside the trained range, and one more for each tenth of it beyond."""
    history = request.blend_at(request.steps).history
    points = request.blend.point if history is None else history
    low, high = request.model.box
    excess = np.maximum(low - points, points - high) / np.where(high > low, high - low, np.inf)
    return float(1 + 10 * max(excess.max(), 0))


def estimate_errors(request: Request, residual: float) -> dict[str, float]:
    """The mean relative L2 error of each field."""
    model, calibration = request.model, request.region.calibration
    assert calibration is not None
    nearby = partial(_nearby, _nearness(request))
    by_residual, by_distance = np.array([residual, distance(request)]) / nearby(calibration.signs)
    if model.problem.steady:
        interpolates = request.options.method == "interpolation"
        table = calibration.baselines if interpolates else calibration.gaps
        assert table is not None
        if model.has_dynamics and not interpolates:
            share = max(by_residual**_SLOWLY, by_residual)
        else:  # nearer runs hardly lessen what the solver left unconverged
            share = max(np.sqrt(by_distance), by_distance) * _beyond(request)
        errors = np.hypot(share * nearby(table), nearby(calibration.errors))
    elif request.options.method == "interpolation" and calibration.baselines is not None:
        errors = by_distance * nearby(calibration.baselines)
        errors = np.hypot(errors, nearby(calibration.errors) * model.follows_runs)
    elif model.has_dynamics:
        length = max(1.0, request.steps[-1] / (model.problem.n_steps - 1))
        gaps = nearby(calibration.gaps)
        gaps = calibration.varying if request.varies and calibration.varying is not None else gaps
        errors = np.hypot(max(1.0, by_residual) * nearby(calibration.errors), gaps)
        errors *= _beyond(request) * length**calibration.growth
    elif model.follows_runs and not model.has_defect:
        # The extra runs reach one margin beyond the range, which is a tenth of it.
        unseen = max(1.0, _beyond(request) - 1) ** 2
        errors = np.hypot(
            max(1.0, by_residual) * nearby(calibration.errors), nearby(calibration.gaps)
        )
        errors = unseen * (
            errors + (min(_beyond(request), 2) - 1) * _at_margin(calibration, errors)
        )
    else:
        # A small distance cannot excuse a large residual.
        # With no defect, the runs' errors go with the root of theirs, as far as those reach.
        direct = by_residual if model.has_defect else max(np.sqrt(by_residual), by_residual / 3)
        share = max(direct, np.sqrt(by_residual * by_distance))
        errors = np.hypot(nearby(calibration.errors), share * nearby(calibration.gaps))
    errors = np.nan_to_num(errors, nan=1.0).clip(max=1e3)
    return dict(zip(model.problem.fields, errors.tolist(), strict=True))


def _at_margin(calibration: Calibration, errors: Floats) -> Floats:
    """What the error gains on the way out to the last extra runs."""
    return np.maximum((errors if calibration.varying is None else calibration.varying) - errors, 0)


def derive_errors(
    request: Request, latent: Floats, pressure: float, forces: dict[str, str]
) -> dict[str, float]:
    """From the estimate for the `pressure`. `forces` has each one's patch.

    An ambient pressure hides any error in p itself, so it is also set against p less its mean.
    """
    problem, calibration = request.model.problem, request.region.calibration
    assert calibration is not None
    cells = np.unique(np.linspace(0, problem.mesh.n_cells - 1, _CELLS).astype(int))
    places = np.linspace(len(latent) > 1, len(latent) - 1, 2 * _STEPS + 1)[1::2]
    rows = np.unique(places.round().astype(int))
    values = (
        FieldDecoder(request, cells).decode("p", request.steps[rows], latent[rows]).astype("f8")
    )
    shares = problem.mesh.geometry.volumes[cells] / problem.mesh.geometry.volumes[cells].sum()
    sizes = [np.sqrt(own**2 @ shares).sum() for own in (values, values - values @ shares[:, None])]
    found = {"p.differences": pressure * sizes[0] / sizes[1] if sizes[1] else 0.0}
    nearby = partial(_nearby, _nearness(request))
    usual = nearby(calibration.gaps if problem.steady else calibration.errors)
    usual = usual[problem.fields.index("p")]
    for name, patch in forces.items():
        if patch in calibration.forces:
            found[f"{name}.force"] = nearby(calibration.forces[patch]) * pressure / usual
    return {name: float(min(error, 1e3)) for name, error in found.items()}


def _nearby(nearness: Floats, table: Floats) -> Floats:
    """A geometric mean, in which a run with no error at all, as one at rest, counts as small."""
    ordered = np.sort(table, axis=0)  # `np.median` is slow on small tables
    median = (ordered[(len(table) - 1) // 2] + ordered[len(table) // 2]) / 2
    logs = np.log(np.maximum(table, 0.1 * median) + 1e-30)
    return np.asarray(np.exp(nearness @ logs / nearness.sum()))


def _nearness(request: Request) -> Floats:
    """Of each of the region's runs, to the parameters along the prediction."""
    interpolant = request.region.interpolant
    if request.model.histories is not None:
        return np.ones(len(interpolant.nodes))
    history = request.blend_at(np.linspace(request.steps[0], request.steps[-1], 16)).history
    points = [request.blend.point] if history is None else np.clip(history, *request.model.box)
    shares = np.array([(interpolant.distances(point) + 1e-9) ** -2 for point in points])
    return np.asarray((shares / shares.sum(axis=1, keepdims=True)).mean(axis=0))


def error_warnings(estimate: dict[str, float]) -> list[str]:
    large = [f"{error:.0%} in {name}" for name, error in estimate.items() if error > LARGE]
    if not large:
        return []
    return [
        f"the estimated error is {', '.join(large)}, which is over {LARGE:.0%}; do not rely on "
        "this prediction without a run of the solver to check it"
    ]
