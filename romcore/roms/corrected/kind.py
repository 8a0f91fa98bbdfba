"""`corrected-lspg`: the linear solve, plus the interpolation of what it misses on the runs.

    u = solve(point) + blend of (run - solve(the run's point))

The solve takes the flow's strong dependence on the parameters, and the blend its smooth error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from romcore.errors import RomserveError
from romcore.io.bundle.shapes import require, shaped
from romcore.kernels.arrays import Floats
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, Request
from romcore.predict.rollout import Driver
from romcore.predict.trajectory import Piece, decode, encode
from romcore.reduction.model import LocalRom, Model
from romcore.roms.interpolation.kind import Interpolation
from romcore.roms.table import kind_of

if TYPE_CHECKING:
    from romcore.train.training import Training
    from romcore.train.validation import Check

_SOLVE = "linear-lspg"


@dataclass
class _Correction:
    request: Request

    @cached_property
    def _rows(self) -> Floats:
        region, point = self.request.region, self.request.blend.point
        [rom] = region.roms
        assert region.alignment is not None and rom.solve_errors is not None
        return encode(rom, True, region.alignment.blend(rom.solve_errors, rom.first, point))

    def added(self, piece: Piece) -> Piece:
        steps = piece.first + np.arange(len(piece.latent)) - self.request.region.roms[0].first
        return piece._replace(latent=(piece.latent + self._rows[steps.clip(min=0)]).astype("f4"))


class Corrected(Interpolation):
    accompanies = ("incompressible",)

    def add_to(self, model: Model, training: "Training") -> Model:
        """A model with no constant runs to blend, or whose solve fails on one, goes without."""
        [region], predictor = model.regions, Predictor(model)
        [rom], errors = region.roms, np.zeros_like(region.roms[0].training_states())
        without = replace(model, kinds=tuple(own for own in model.kinds if own != "corrected"))
        if region.alignment is None:
            return without
        runs, options = list(region.alignment.blended), {"method": _SOLVE}
        queries = (Query(parameters=training.members[run].values, options=options) for run in runs)
        for run, found in zip(
            runs, predictor.solve_all([*map(predictor.check, queries)]), strict=True
        ):
            if not isinstance(found, Prediction):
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
        pieces = kind_of(request.model).advance(predictor, request.using(_SOLVE))
        return map(_Correction(request).added, pieces)

    def advance_all(
        self, predictor: Predictor, requests: Sequence[Request], driver: Driver | None
    ) -> Iterator[tuple[Request, Piece | RomserveError]]:
        solves = {own.using(_SOLVE): _Correction(own) for own in requests}
        for solve, found in kind_of(requests[0].model).advance_all(predictor, [*solves], driver):
            own = solves[solve]
            yield own.request, own.added(found) if isinstance(found, Piece) else found

    def residual(self, prediction: Prediction) -> float:
        return kind_of(prediction.request.model).residual(prediction)


KIND = Corrected()
