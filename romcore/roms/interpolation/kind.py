"""The baselines as a kind of model, which goes with every other."""

from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING

from romcore.errors import InputError
from romcore.io.inputs.options import Options
from romcore.predict.predictor import Predictor
from romcore.predict.request import Request
from romcore.predict.trajectory import Piece
from romcore.reduction.model import Model
from romcore.roms.interface import Kind
from romcore.roms.interpolation.blending import interpolate, interpolate_latent
from romcore.roms.table import KINDS, kind_of

if TYPE_CHECKING:
    from romcore.train.training import Training
    from romcore.train.validation import Check


class Interpolation(Kind):
    accompanies: Collection[str] = KINDS

    def add_to(self, model: Model, training: "Training") -> Model:
        from romcore.roms.interpolation.alignment import with_alignment

        return with_alignment(model)

    def checks(self, model: Model, training: "Training") -> Iterable["Check"]:
        from romcore.roms.interpolation.validation import interpolation_checks

        return interpolation_checks(model, training)

    def check(self, request: Request) -> None:
        constant = request.model.histories is None or (
            request.options.linear and request.region.alignment
        )
        if not constant or request.varies or request.query.start:
            raise InputError(
                f"{request.options.method} needs constant parameters and cannot restart; "
                "use nm-lspg",
                field="options.method",
            )

    def require_free_running(self, model: Model, options: Options, wish: str) -> None:
        kind_of(model).require_free_running(model, options, wish)
        raise InputError(f"{options.method} cannot {wish}; use nm-lspg", field="options.method")

    def advance(self, predictor: Predictor, request: Request) -> Iterator[Piece]:
        return interpolate(request) if request.options.linear else interpolate_latent(request)


KIND = Interpolation()
