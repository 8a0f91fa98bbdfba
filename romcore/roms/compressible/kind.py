"""Compressible flow as a kind of model. Options that the midpoint rule lacks get the theta rule."""

from typing import TYPE_CHECKING

import numpy as np

from romcore.io.bundle.shapes import check_kriging, require, shaped
from romcore.io.inputs.options import Options
from romcore.io.inputs.study import Study
from romcore.kernels.arrays import Floats
from romcore.predict.request import Request
from romcore.reduction.model import LocalRom, Model, resample
from romcore.reduction.sampling.kriging import Kriging
from romcore.roms.compressible.midpoint import MidpointStepper
from romcore.roms.compressible.operators import StepEstimate
from romcore.roms.defect.kind import Defect
from romcore.roms.interface import Declined, Fitted, Needs
from romcore.roms.transient import Rule

if TYPE_CHECKING:
    from romcore.train.data.dataset import Dataset
    from romcore.train.training import Training


_MIDPOINT: dict[str, tuple[object, ...]] = {
    "hyper_reduction": ("kriging",),
    "method": ("nm-lspg",),
    "optimizer": ("gauss-newton",),
    "defect": (False,),
}


class Compressible(Defect):
    operators = StepEstimate
    schema = {StepEstimate: "kriging lagging metric pressures held=penalised"}

    def needs(self, study: Study, dataset: "Dataset") -> Needs | None:
        from romcore.roms.compressible.needs import forecast

        return forecast(study, dataset) if study.physics == "compressible" else None

    def fit(self, training: "Training") -> Fitted | Declined | None:
        from romcore.roms.compressible.fit import fit_compressible

        return fit_compressible(training) if training.study.physics == "compressible" else None

    def check_stored(self, model: Model, rom: LocalRom) -> None:
        super().check_stored(model, rom)
        problem, known, features = model.problem, rom.operators, rom.autoencoder.readout.shape[1]
        require(problem.physics_name == "compressible", "kinds")
        require((known is None) == (model.regions[0].roms[0].operators is None), "operators")
        if known is not None:
            require(known.lagging.ndim == 1 and (np.diff(known.lagging) > 0).all(), "lagging")
            require(known.pressures.shape == (len(known.lagging), features), "lagging")
            shaped(known.metric, (None, features), "metric", np.float32)
            sizes = len(problem.components), len(known.metric), 0
            check_kriging(known.kriging, problem.mesh.n_cells, *sizes)

    def rules(self, rom: LocalRom) -> list[Rule]:
        return [Rule(MidpointStepper, _MIDPOINT)] * bool(rom.operators) + super().rules(rom)

    def kriging(self, rom: LocalRom, options: Options) -> Kriging | None:
        return rom.operators and rom.operators.kriging

    def first_state(self, request: Request, row: Floats) -> Floats:
        """Runs that start in one state still start in different places on the manifold."""
        rom = request.region.roms[0]
        if rom.operators and request.model.histories is None and not request.options.linear:
            return request.weights @ rom.paths[:, 0]
        return super().first_state(request, row)

    def nearest(self, request: Request, rom: LocalRom, coefficients: Floats) -> Floats | None:
        """Under the parameter penalty a solve cannot cross the runs, so it starts on its path."""
        if request.options.linear or not (rom.operators and rom.operators.penalised):
            return None
        path = np.tensordot(request.weights, rom.paths, axes=1)
        way = resample(path, np.linspace(0, len(path) - 1, 8 * len(path)))
        return way[np.linalg.norm(rom.autoencoder.decode(way) - coefficients, axis=1).argmin()]


KIND = Compressible()
