"""What a steady model's predictions with one set of options share."""

from dataclasses import dataclass

import numpy as np

from romcore.io.inputs.options import Options
from romcore.kernels.arrays import Floats
from romcore.predict.request import Request
from romcore.predict.trajectory import Piece, encode
from romcore.reduction.model import Model
from romcore.reduction.sampling.leverage import draw
from romcore.roms.steady.solve import Span, SteadyResidual, boundary_marks, solve_steady


@dataclass(frozen=True, eq=False)
class Weights:
    row_scales: Floats  # (cells, equations), of the residual


class SteadyPlan:
    def __init__(self, model: Model, options: Options) -> None:
        self._rom = rom = model.regions[0].roms[0]
        self.cells, self.factors = draw(rom.samples["leverage"][0], options.points)
        if options.hyper_reduction == "none":
            self.cells = np.flatnonzero(rom.operators.row_scales.any(axis=1))
            self.factors = np.ones(len(self.cells))
        self._options, self._residual = options, SteadyResidual(model, rom, self.cells)
        self._span = Span(model, rom, np.arange(len(rom.coefficients)), boundary_marks(model))

    def solve(
        self, request: Request, span: Span | None = None, scales: Floats | None = None
    ) -> Piece:
        """Training leaves a run out by giving another `span`, and row `scales` made without it."""
        options, scales = (
            self._options,
            self._rom.operators.row_scales if scales is None else scales,
        )
        weights = (scales[self.cells] * self.factors[:, None]).ravel()
        found = solve_steady(
            self._residual,
            weights,
            span or self._span,
            request.blend,
            options.damping,
            options.iterations,
        )
        latent = encode(self._rom, True, found.state[None]).astype(np.float32)
        return Piece(
            0, latent, np.array([found.residual], np.float32), found.evaluations, self.cells
        )
