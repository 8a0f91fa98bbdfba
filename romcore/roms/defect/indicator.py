"""The residual error indicator: a prediction's residual on cells that its solve did not look at."""

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.predict.request import Request
from romcore.reduction.model import Model, Region
from romcore.reduction.residuals.collocation import Collocation, training_features
from romcore.reduction.sampling.sample import Weighting

_CHECKS = 24  # steps on each local ROM at which the residual is looked at


class CollocatedResidual:
    """The theta rule's residual, less the defect."""

    def __init__(self, model: Model, region: Region, cells: Ints, linear: bool) -> None:
        self._parts = []
        sample = Weighting.even(cells)
        for rom, start, end in region.spans(model.problem.n_steps - 1):
            collocation = Collocation(model, rom, rom.manifold(linear), sample)
            pairs = _pairs(start + 1, end)
            defects = [
                collocation.residuals(
                    model.training_blend(overall), training_features(rom, linear, run, pairs)
                )[::2]
                for run, overall in enumerate(
                    region.runs if model.histories is None and model.has_defect else ()
                )
            ]
            self._parts.append((collocation, pairs, np.array(defects)))

    def residual(self, request: Request, latent: Floats) -> float:
        first, last, squares = request.steps[0], request.steps[-1], []
        for collocation, pairs, defects in self._parts:
            if not len(defects) and len(self._parts) == 1:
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
