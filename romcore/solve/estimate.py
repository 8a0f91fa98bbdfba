"""An estimate of a prediction's error, from two signs of trouble.

One is the residual on cells that the solve did not minimise. The other is the distance from the
training runs. Training measured both with each run left out in turn, beside the error that leaving
it out cost; a prediction scales those errors by its own signs, and adds what the model makes of
the training runs themselves.
"""

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.bundle.model import Model, Region
from romcore.solve.collocation import Collocation, Weighting, training_features
from romcore.solve.request import Request

_CHECKS = 24  # steps on each chart at which the residual is looked at


class Witness:
    """The residual on the check cells of a region."""

    def __init__(self, model: Model, region: Region, cells: Ints, method: str) -> None:
        self._parts = []
        sample = Weighting(cells, np.ones(len(cells)))
        for chart, start, end in region.spans(model.problem.n_steps - 1):
            collocation = Collocation(model, chart, chart.manifold(method), sample)
            pairs = _pairs(start + 1, end)
            defects = [
                collocation.residuals(
                    model.training_blend(overall), training_features(chart, method, run, pairs)
                )[::2]
                for run, overall in enumerate(() if model.scheduled else region.runs)
            ]
            self._parts.append((collocation, pairs, np.array(defects)))

    def residual(self, request: Request, latent: Floats) -> float:
        """The root mean square over the checked steps that `request` covers."""
        first, last, squares = request.steps[0], request.steps[-1], []
        for collocation, pairs, defects in self._parts:
            if request.model.scheduled:
                pairs = _pairs(first, last)
            covered = (pairs[::2] >= first) & (pairs[1::2] <= last)
            if covered.any():
                steps, manifold = pairs[covered.repeat(2)], collocation.manifold
                features = manifold.features(latent[steps - first, : manifold.latent_size])
                residuals = collocation.residuals(request.blend_at(steps), features)[::2]
                if len(defects):
                    residuals = residuals - np.tensordot(
                        request.weights, defects[:, covered], axes=1
                    )
                squares.append(
                    np.square(collocation.weigh(request.blend, residuals)).sum(axis=(1, 2))
                )
        return float(np.sqrt(np.concatenate(squares).mean())) if squares else 0.0


def _pairs(start: int, end: int) -> Ints:
    """Steps n - 1 and n, one after the other, for evenly spread n."""
    ends = np.unique(np.linspace(min(start + 1, end), end, _CHECKS).astype(int))
    return np.column_stack([ends - 1, ends]).ravel()


def distance(request: Request) -> float:
    """sum |w| d^2 over the runs, which bounds an interpolation's error; zero at a training run.

    Under schedules it is one inside the trained range, and grows with the excess outside.
    """
    history = request.blend_at(request.steps).history
    if history is None:
        return float(
            np.abs(request.weights) @ request.region.interpolant.distances(request.blend.point) ** 2
        )
    low, high = np.array(list(request.model.ranges.values())).T
    excess = np.maximum(low - history, history - high) / np.where(high > low, high - low, np.inf)
    return float(1 + 10 * max(excess.max(), 0)) ** 2


def estimate_errors(request: Request, residual: float) -> dict[str, float]:
    """The mean relative L2 error of each field."""
    calibration = request.region.calibration
    assert calibration is not None
    nearness = np.ones(len(calibration.errors))
    if not request.model.scheduled:
        nearness = (request.region.interpolant.distances(request.blend.point) + 1e-9) ** -2

    def nearby(table: Floats) -> Floats:
        return np.asarray(np.exp(np.average(np.log(table + 1e-30), axis=0, weights=nearness)))

    by_residual, by_distance = np.array([residual, distance(request)]) / nearby(calibration.signs)
    # A small distance cannot excuse a large residual.
    share = max(by_residual, np.sqrt(by_residual * by_distance))
    errors = np.hypot(nearby(calibration.errors), share * nearby(calibration.gaps))
    return dict(
        zip(
            request.model.problem.fields,
            np.nan_to_num(errors, nan=1.0).clip(max=1e3).tolist(),
            strict=True,
        )
    )
