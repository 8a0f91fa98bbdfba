"""What a steady model's predictions with one set of options share."""

import numpy as np

from romcore.bundle.model import Model
from romcore.inputs.options import Options
from romcore.kernels.arrays import Floats
from romcore.predict.request import Request
from romcore.predict.trajectory import Piece, encode
from romcore.sampling.leverage import draw
from romcore.solve.steady import Span, SteadyResidual, boundary_marks, solve_steady


class SteadyPlan:
    def __init__(self, model: Model, options: Options) -> None:
        self._chart = chart = model.regions[0].charts[0]
        assert chart.row_scales is not None
        self.cells, self.factors = draw(chart.samples["leverage"][0], options.points)
        if options.hyper_reduction == "none":
            self.cells, self.factors = np.arange(len(chart.modes)), np.ones(len(chart.modes))
        self._options, self._residual = options, SteadyResidual(model, chart, self.cells)
        self._span = Span(model, chart, np.arange(len(chart.coefficients)), boundary_marks(model))

    def solve(
        self, request: Request, span: Span | None = None, scales: Floats | None = None
    ) -> Piece:
        """Training leaves a run out by giving another `span`, and row `scales` made without it."""
        options, scales = self._options, self._chart.row_scales if scales is None else scales
        assert scales is not None
        weights = (scales[self.cells] * self.factors[:, None]).ravel()
        found = solve_steady(
            self._residual,
            weights,
            span or self._span,
            request.blend,
            options.damping,
            options.iterations,
        )
        latent = encode(self._chart, True, found.state[None]).astype(np.float32)
        return Piece(
            0, latent, np.array([found.residual], np.float32), found.evaluations, self.cells
        )
