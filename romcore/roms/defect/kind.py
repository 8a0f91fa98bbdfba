"""A flow with a learned correction as a kind of model. It fits any transient runs."""

from typing import TYPE_CHECKING

from romcore.errors import InputError
from romcore.io.bundle.shapes import require
from romcore.io.inputs.options import Options
from romcore.io.inputs.study import Study
from romcore.kernels.arrays import Ints
from romcore.predict.samples import REDUCTIONS
from romcore.reduction.model import LocalRom, Model, Region
from romcore.reduction.sampling.table import FIXED_METHODS, recipe
from romcore.roms.defect.indicator import CollocatedResidual
from romcore.roms.defect.theta import ThetaStepper
from romcore.roms.interface import Declined, Fitted, Needs
from romcore.roms.transient import Indicator, Rule, TransientKind

if TYPE_CHECKING:
    from romcore.train.data.dataset import Dataset
    from romcore.train.training import Training


class Defect(TransientKind):
    def needs(self, study: Study, dataset: "Dataset") -> Needs | None:
        from romcore.roms.defect.needs import forecast

        return forecast(study, dataset)

    def fit(self, training: "Training") -> Fitted | Declined | None:
        from romcore.roms.defect.fit import fit_defect

        return fit_defect(training)

    def check_stored(self, model: Model, rom: LocalRom) -> None:
        super().check_stored(model, rom)
        require(rom.faces is None, "faces")

    def rules(self, rom: LocalRom) -> list[Rule]:
        collocated = tuple(name for name in REDUCTIONS if name != "kriging")
        return [Rule(ThetaStepper, {"hyper_reduction": collocated})]

    def unknowns(self, model: Model, options: Options) -> int:
        name, roms = options.hyper_reduction, (r for region in model.regions for r in region.roms)
        linear = options.linear or (name in FIXED_METHODS and recipe(name).gappy)
        latent = max(rom.manifold(linear).latent_size for rom in roms)
        return -(-latent // len(model.problem.equations))

    def runs_freely(self, model: Model) -> bool:
        return model.histories is not None or not model.has_defect

    def require_free_running(self, model: Model, options: Options, wish: str) -> None:
        if options.defect and model.histories is None:
            raise InputError(
                f"{model.name} cannot {wish}: its defect is known only along the training runs' "
                "steps. Train on schedules, or set the option defect=false with an LSPG method and "
                f"expect a larger error{_why_defect(model)}",
                field="options.defect",
            )

    def why_constant(self, model: Model) -> str:
        return super().why_constant(model) + _why_defect(model)

    def indicator(self, model: Model, region: Region, cells: Ints, linear: bool) -> Indicator:
        return CollocatedResidual(model, region, cells, linear)


def _why_defect(model: Model) -> str:
    reason = model.card.get("equations", {}).get("reason")
    return f". It has a defect because {reason}" if reason else ""


KIND = Defect()
