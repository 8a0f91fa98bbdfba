"""The residual error indicator, on cells that the solve did not look at."""

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend
from romcore.predict.request import Request
from romcore.reduction.model import Model, Region
from romcore.reduction.residuals.sample_operator import SampleOperator

_CHECKS = 48  # steps


class UnspannedResidual:
    """The share of the solver's terms that no rates of the modes and no pressure can balance."""

    def __init__(self, model: Model, region: Region, cells: Ints, linear: bool) -> None:
        self._operator = SampleOperator(
            model, region.roms[0], cells, len(region.roms[0].operators.inputs)
        )
        self._manifold, self._weights = region.roms[0].manifold(linear), self._operator.weights()
        self._fixed = None
        if model.problem.points.kind == "constant":
            self._fixed = self._span(model.training_blend(0))

    def _span(self, blend: Blend) -> Floats:
        columns = self._operator.columns(blend) * self._weights[:, None]
        columns /= np.linalg.norm(columns, axis=0) + 1e-30
        directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return directions[:, sizes > 1e-4 * sizes[0]]

    def residual(self, request: Request, latent: Floats) -> float:
        # A step that no simple period divides, so that the checks fall on all phases of a cycle.
        rows = np.unique(1 + ((np.arange(_CHECKS) * 0.618034) % 1 * (len(latent) - 1)).astype(int))
        states = self._manifold.decode(latent[rows, : self._manifold.latent_size])
        terms = np.hstack(list(self._operator.outflows(request.blend, states, states)))
        terms *= self._weights[:, None]
        span = self._span(request.blend) if self._fixed is None else self._fixed
        left = terms - span @ (span.T @ terms)
        return float(np.linalg.norm(left) / (np.linalg.norm(terms) + 1e-30))
