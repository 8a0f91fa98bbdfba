"""Incompressible flow as a kind of model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from romcore.io.bundle.shapes import check_kriging, require, shaped
from romcore.io.inputs.options import Options
from romcore.io.inputs.schemas import parse
from romcore.io.inputs.study import Study
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.request import Request
from romcore.reduction.model import LocalRom, Model, Region
from romcore.reduction.sampling.kriging import Kriging
from romcore.roms.incompressible.indicator import UnspannedResidual
from romcore.roms.incompressible.operators import Dynamics, regressors
from romcore.roms.incompressible.stepper import MultistepStepper
from romcore.roms.interface import Declined, Fitted, Needs
from romcore.roms.transient import Indicator, Rule, TransientKind

if TYPE_CHECKING:
    from romcore.train.data.dataset import Dataset
    from romcore.train.training import Training


class Incompressible(TransientKind):
    operators = Dynamics
    schema = {
        Dynamics: """inputs scaling factors jacobians pull=lifting estimators corrections order
            retained"""
    }

    def needs(self, study: Study, dataset: "Dataset") -> Needs | None:
        from romcore.roms.incompressible.needs import forecast

        return forecast(study, dataset)

    def fit(self, training: "Training") -> Fitted | Declined | None:
        from romcore.roms.incompressible.fit import fit_incompressible

        return fit_incompressible(training) if training.study.physics == "incompressible" else None

    def draft(self, training: "Training") -> Fitted | Declined | None:
        from romcore.roms.incompressible.fit import fit_incompressible

        is_ours = training.study.physics == "incompressible"
        return fit_incompressible(training, draft=True) if is_ours else None

    def check_stored(self, model: Model, rom: LocalRom) -> None:
        super().check_stored(model, rom)
        problem, dynamics, modes = model.problem, rom.operators, rom.modes.shape[2]
        require(dynamics is not None and rom.faces is not None, "operators")
        inputs, places = len(dynamics.inputs), dynamics.inputs
        shaped(places, (inputs, 2), "inputs", np.int64)
        ends = np.where(places[:, :1] < 0, [0, 3], problem.kinds.shape)
        require(((places >= [-len(problem.sources), 0]) & (places < ends)).all(), "inputs")
        shaped(dynamics.scaling, (2, inputs), "scaling")
        known = regressors(problem, model.training_blend(0), np.zeros((1, inputs))).size
        shaped(dynamics.factors, (known, None), "factors")
        rates, factors = modes - inputs, dynamics.factors.shape[1]
        require(rates > 0 and dynamics.estimators and dynamics.order in (2, 3), "operators")
        shaped(dynamics.jacobians, (factors, 2, rates, rates), "jacobians", np.float32)
        shaped(dynamics.lifting, (rates + modes, inputs), "lifting")
        terms, size = (1 + factors) * modes, len(problem.solved)
        for estimator in dynamics.estimators:
            check_kriging(estimator, problem.mesh.n_cells, size, rates + modes, terms)
            if (faces := estimator.faces) is not None:  # two cells may name the same one
                shaped(faces, estimator.cells.shape, "faces", np.int64)
                require(((faces >= 0) & (faces < len(problem.mesh.open_faces))).all(), "faces")
        for correction in dynamics.corrections:
            if correction is not None:
                shaped(correction, (terms, modes), "corrections")

    def options(self, model: Model, given: dict[str, Any]) -> Options:
        linear = parse(Options, model.defaults | given, "options").linear
        chosen = model.defaults | (model.linear_defaults if linear else {}) | given
        return self.completed(model, parse(Options, chosen | {"defect": False}, "options"), given)

    def rules(self, rom: LocalRom) -> list[Rule]:
        return [Rule(MultistepStepper, {})]

    def kriging(self, rom: LocalRom, options: Options) -> Kriging:
        return rom.operators.estimator(linear=options.linear)

    def unknowns(self, model: Model, options: Options) -> int:
        """Without kriging, every mode and its pressure."""
        modes = model.regions[0].roms[0].modes.shape[-1]
        return (
            1
            if options.hyper_reduction == "kriging"
            else -(-2 * modes // len(model.problem.solved))
        )

    def usual_points(self, model: Model, options: Options) -> int:
        return min(4 * self.unknowns(model, options), len(model.candidates))

    def why_constant(self, model: Model) -> str:
        return f"in {model.name} it is not a boundary value or a source's strength alone"

    def first_state(self, request: Request, row: Floats) -> Floats:
        """The flow answers the request's own inputs by their potential flow."""
        rom, given = request.region.roms[0], row[None].copy()
        self.impose(request, np.array([rom.first]), given)
        rates, modes = rom.operators.n_rates, rom.operators.n_modes
        given[0, :rates] += rom.operators.lifting[:rates] @ (given[0] - row)[rates:modes]
        return super().first_state(request, given[0])

    def impose(self, request: Request, steps: Ints, coefficients: Floats) -> None:
        dynamics: Dynamics = request.region.roms[0].operators
        if len(dynamics.inputs):
            inputs = dynamics.inputs_at(request.model.problem, request.blend_at(steps), len(steps))
            coefficients[:, dynamics.n_rates : dynamics.n_modes] = inputs

    def indicator(self, model: Model, region: Region, cells: Ints, linear: bool) -> Indicator:
        return UnspannedResidual(model, region, cells, linear)


KIND = Incompressible()
