"""`corrected-lspg`: the linear solve, plus the interpolation of what it misses on the runs.

    u = solve(point) + blend of (run - solve(the run's point))

The solve takes the flow's strong dependence on the parameters, and the blend its smooth error.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from romcore.errors import SolveError
from romcore.io.bundle.shapes import require, shaped
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Request
from romcore.predict.trajectory import Piece, decode, encode
from romcore.reduction.model import LocalRom, Model
from romcore.roms.interpolation.kind import Interpolation
from romcore.roms.table import kind_of

if TYPE_CHECKING:
    from romcore.train.training import Training
    from romcore.train.validation import Check

_SOLVE = "linear-lspg"


class Corrected(Interpolation):
    accompanies = ("incompressible",)

    def add_to(self, model: Model, training: "Training") -> Model:
        """A model with no constant runs to blend, or whose solve fails on one, goes without."""
        [region], predictor = model.regions, Predictor(model)
        [rom], errors = region.roms, np.zeros_like(region.roms[0].training_states())
        without = replace(model, kinds=tuple(own for own in model.kinds if own != "corrected"))
        if region.alignment is None:
            return without
        for run in region.alignment.blended:
            try:
                found = predictor.predict(training.members[run].values, options={"method": _SOLVE})
            except SolveError:
                return without
            solved = decode(rom, True, found.trajectory.latent[rom.first :])
            errors[run] = rom.training_states(run) - solved
        return replace(model, regions=(replace(region, roms=(replace(rom, solve_errors=errors),)),))

    def checks(self, model: Model, training: "Training") -> Iterator["Check"]:
        """Those on runs left out come with the solve's own."""
        from romcore.train.validation import own_checks

        return own_checks(model, training, ["corrected-lspg"])

    def check_stored(self, model: Model, rom: LocalRom) -> None:
        require(rom.solve_errors is not None and model.regions[0].alignment, "solve_errors")
        runs, steps, _ = rom.coefficients.shape
        shaped(rom.solve_errors, (runs, steps, rom.row_size(True)), "solve_errors")

    def advance(self, predictor: Predictor, request: Request) -> Iterator[Piece]:
        rom, alignment = request.region.roms[0], request.region.alignment
        errors = rom.solve_errors
        assert alignment is not None and errors is not None
        pieces = kind_of(request.model).advance(predictor, request.using(_SOLVE))

        def corrected() -> Iterator[Piece]:
            rows = encode(rom, True, alignment.blend(errors, rom.first, request.blend.point))
            for piece in pieces:
                steps = np.arange(piece.first, piece.first + len(piece.latent)) - rom.first
                yield piece._replace(latent=(piece.latent + rows[steps.clip(min=0)]).astype("f4"))

        return corrected()

    def residual(self, prediction: Prediction) -> float:
        return kind_of(prediction.request.model).residual(prediction)


KIND = Corrected()
