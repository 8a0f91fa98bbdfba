"""Steady flow as a kind of model."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from romcore.errors import InputError, SolveError
from romcore.io.bundle.shapes import require, shaped
from romcore.io.inputs.options import Options
from romcore.io.inputs.study import Study
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Request
from romcore.predict.trajectory import Piece
from romcore.reduction.model import LocalRom, Model
from romcore.roms.interface import Fitted, Kind, Needs
from romcore.roms.steady.plan import SteadyPlan, Weights
from romcore.roms.table import LSPG

if TYPE_CHECKING:
    from romcore.train.data.dataset import Dataset
    from romcore.train.training import Training


_SAMPLERS = ("leverage", "none")


class Steady(Kind):
    operators, schema = Weights, {Weights: "row_scales"}

    def needs(self, study: Study, dataset: "Dataset") -> Needs | None:
        from romcore.roms.steady.needs import forecast

        return forecast(dataset) if dataset.steady else None

    def fit(self, training: "Training") -> Fitted | None:
        from romcore.roms.steady.tuning import fit_steady

        return fit_steady(training) if training.dataset.steady else None

    def check_stored(self, model: Model, rom: LocalRom) -> None:
        problem = model.problem
        require(problem.steady and rom.operators and rom.samples.get("leverage"), "operators")
        equations = problem.solved if rom.faces else problem.equations
        shaped(rom.operators.row_scales, (problem.mesh.n_cells, len(equations)), "row_scales")

    def options(self, model: Model, given: dict[str, Any]) -> Options:
        """Its manifold is the span of the runs, so an LSPG is the linear one."""
        options = super().options(model, given)
        for name, allowed in (("hyper_reduction", _SAMPLERS), ("optimizer", ("gauss-newton",))):
            if (value := getattr(options, name)) not in allowed:
                raise InputError(
                    f"{model.name} is steady, so its {name} is {' or '.join(allowed)}, not {value}",
                    field=f"options.{name}",
                    allowed=list(allowed),
                )
        method = "linear-lspg" if options.method in LSPG else options.method
        points = min(options.points, len(model.regions[0].roms[0].samples["leverage"][0].cells))
        return options.model_copy(
            update={"method": method, "points": points, "defect": model.has_defect}
        )

    def hyper_reductions(self, model: Model) -> list[str]:
        return list(_SAMPLERS)

    def check(self, request: Request) -> None:
        if request.query.steps or request.query.start:
            name, field = request.model.name, "start" if request.query.start else "steps"
            raise InputError(f"{name} is steady, so it takes no {field}", field=field)

    def require_free_running(self, model: Model, options: Options, wish: str) -> None:
        raise InputError(f"{model.name} is steady, so it cannot {wish}", field="start")

    def why_constant(self, model: Model) -> str:
        return f"{model.name} is steady"

    def advance(self, predictor: Predictor, request: Request) -> Iterator[Piece]:
        def prepare() -> SteadyPlan:
            plan = SteadyPlan(request.model, request.options)
            with suppress(SolveError):
                plan.solve(request)  # so that loading the compiled code is no part of a solve
            return plan

        return map(predictor.shared(request.options, prepare).solve, [request])

    def residual(self, prediction: Prediction) -> float:
        return float(prediction.trajectory.residuals[0])


KIND = Steady()
