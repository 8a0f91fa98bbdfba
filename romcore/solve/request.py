"""A query as users and jobs write it, and the same query checked against a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from romcore.arrays import Floats, Ints
from romcore.bundle.model import Model, Region
from romcore.errors import InputError, unknown
from romcore.parameters.laws import Blend
from romcore.sampling.leverage import MAX_POINTS
from romcore.sampling.methods import recipe
from romcore.schemas import Number, Quantities, Schedule, Step, Table, Value, parse
from romcore.solve.options import FIXED_METHODS, Options
from romcore.solve.pounders import require_petsc


class Start(Table):
    """A latent state to go on from, with the one a saved step before it."""

    step: Step
    latent: tuple[tuple[Number, ...], tuple[Number, ...]]


class Query(Table):
    parameters: dict[str, Value]
    options: dict[str, Any] = {}
    steps: Step | None = Field(
        default=None, description="The last saved step; by default the training runs'."
    )
    start: Start | None = None
    quantities: Quantities | None = None


def values_at(values: list[float | Schedule], times: Floats) -> Floats:
    """(times, parameters)"""
    tables = [(v.times, v.values) if isinstance(v, Schedule) else ([0.0], [v]) for v in values]
    return np.column_stack([np.interp(times, *table) for table in tables])


@dataclass(frozen=True, eq=False)
class Request:
    model: Model
    query: Query
    options: Options
    blend: Blend  # at the first time of the training runs
    region: Region
    weights: Floats  # of the region's runs
    steps: Ints  # the saved steps that the prediction covers

    @property
    def times(self) -> Floats:
        return self.model.problem.times(self.blend, self.steps)

    def blend_at(self, steps: Floats | Ints) -> Blend:
        """The blend with the parameters' history at saved `steps`, or between them."""
        if not self.model.scheduled:
            return self.blend
        values = [self.query.parameters[name] for name in self.model.parameters]
        return self.blend._replace(
            history=values_at(values, self.model.problem.times(self.blend, steps))
        )

    def chosen_steps(self, every: int, start: int | None) -> Ints:
        """The steps start, start + every, ... that the prediction covers."""
        start = int(self.steps[0]) if start is None else start
        return self.steps[(self.steps >= start) & ((self.steps - start) % every == 0)]

    def using(self, method: str) -> "Request":
        return replace(self, options=self.options.model_copy(update={"method": method}))

    def warnings(self) -> list[str]:
        """Where the request goes beyond the training data."""
        model, found = self.model, []
        history = self.blend_at(self.steps).history
        for index, (name, (low, high)) in enumerate(model.ranges.items()):
            values = self.blend.point[index : index + 1] if history is None else history[:, index]
            excess = np.maximum(low - values, values - high)
            if excess.max() > 1e-9 * max(abs(low), abs(high)):
                found.append(
                    f"{name}={values[excess.argmax()]:g} is outside the trained range "
                    f"{low:g} to {high:g}; the prediction is an extrapolation"
                )
            if model.histories is not None and len(values) > 1:
                interval = model.problem.clock.at(self.blend)[1]
                rate = np.abs(np.diff(values)).max() / interval
                seen = np.abs(np.diff(model.histories[:, :, index])).max() / interval
                if rate > 1.001 * seen:
                    found.append(
                        f"{name} changes at {rate:.3g} per second; the training runs "
                        f"reach {seen:.3g}"
                    )
        if not model.scheduled and self.steps[-1] >= model.problem.n_steps:
            found.append(f"the training runs end at step {model.problem.n_steps - 1}")
        return found


def check_request(model: Model, query: Query) -> Request:
    """Refuse, before any work, whatever this model cannot serve."""
    options = resolve_options(model, query.options)
    _check_names(model, query)
    values = [query.parameters[name] for name in model.parameters]
    origin = model.problem.times(model.training_blend(0), np.zeros(1))
    with np.errstate(all="ignore"):  # `check` refuses what overflows
        blend = model.blend(values_at(values, origin)[0])
        model.problem.check(blend)
    region = model.region_at(blend.point)
    first = query.start.step if query.start else 0
    last = model.problem.n_steps - 1 if query.steps is None else query.steps
    if last <= max(first, model.problem.physics.first_step):
        raise InputError(
            f"the prediction would end at step {last}, where it has barely begun; raise steps",
            field="steps",
            value=last,
        )
    if query.start and {len(row) for row in query.start.latent} != {
        region.chart_at(first).manifold(options.method).latent_size
    }:
        raise InputError("the state to start from is of another model or method", field="start")
    if last >= model.problem.n_steps:
        require_free_running(model, options, "run past the training runs' last step")
    if options.method == "interpolation" and (model.scheduled or query.start):
        raise InputError(
            "interpolation needs constant parameters and cannot restart; use nm-lspg",
            field="options.method",
        )
    weights = region.interpolant.weights(blend.point)
    return Request(model, query, options, blend, region, weights, np.arange(first, last + 1))


def require_free_running(model: Model, options: Options, wish: str) -> None:
    if options.method == "interpolation" or (options.defect and not model.scheduled):
        raise InputError(
            f"{model.name} cannot {wish}: its defect is known only along the training runs' steps. "
            "Train on schedules, or set the option defect=false with an LSPG method and expect "
            "a larger error",
            field="options.defect",
        )


def _check_names(model: Model, query: Query) -> None:
    for name, value in query.parameters.items():
        field = f"parameters.{name}"
        if name not in model.parameters:
            raise unknown("parameter", name, model.parameters, field=field)
        if isinstance(value, Schedule) and name not in model.scheduled:
            raise InputError(
                f"{name} cannot vary in time: {model.name} was trained on constant values of it",
                field=field,
                allowed=list(model.scheduled),
            )
    for name, (low, high) in model.ranges.items():
        if name not in query.parameters:
            raise InputError(
                f"the parameter {name} is missing; {model.name} was trained on {low:g} to {high:g}",
                field=f"parameters.{name}",
                allowed={"minimum": low, "maximum": high},
            )


def resolve_options(model: Model, given: dict[str, Any]) -> Options:
    """The model's defaults overlaid with `given`, if the model can serve them."""
    options = parse(Options, model.defaults | given, "options")
    if options.hyper_reduction == "kriging" and (obstacle := _against_kriging(model, options)):
        if "hyper_reduction" in given:
            raise InputError(
                f"kriging {obstacle}; use leverage",
                field="options.hyper_reduction",
                value="kriging",
                allowed=trained_methods(model),
            )
        options = options.model_copy(update={"hyper_reduction": "leverage"})
    name = options.hyper_reduction
    if "points" not in given and name != model.defaults.get("hyper_reduction", "leverage"):
        # The default count was tuned for another sampler. 500 is the paper's.
        stored = trained_points(model, name) or [min(500, len(model.candidates))]
        options = options.model_copy(update={"points": min(stored, key=lambda n: abs(n - 500))})
    elif "points" not in given and options.method == "linear-lspg" and name == "leverage":
        options = options.model_copy(update={"points": min(500, len(model.candidates))})
    if options.method == "interpolation":
        return options
    if options.optimizer == "pounders":
        require_petsc()
    if model.scheduled and options.defect and options.update_every:
        raise InputError(
            f"{name} needs defect=false on a model with schedules", field="options.defect"
        )
    if name != "none":
        _check_points(model, options)
    return options


def _against_kriging(model: Model, options: Options) -> str | None:
    kriging = model.regions[0].charts[0].kriging
    if kriging is None:
        return f"needs a model that was trained on schedules with extra runs, unlike {model.name}"
    if (options.method, options.optimizer, options.defect) != ("nm-lspg", "gauss-newton", False):
        return "needs nm-lspg, gauss-newton and defect=false"
    if options.points > len(kriging.cells):
        return f"has {len(kriging.cells)} points at most on this model"
    return None


def trained_points(model: Model, name: str) -> list[int]:
    """The sizes for which the model holds a sample of a fixed method."""
    stored = (key.partition(":")[::2] for key in model.regions[0].charts[0].samples)
    return [
        int(n) for base, n in stored if name in FIXED_METHODS and recipe(name).key(0) == f"{base}:0"
    ]


def trained_methods(model: Model) -> list[str]:
    fixed = [f"{name} ({n} points)" for name in FIXED_METHODS for n in trained_points(model, name)]
    kriging = ["kriging"] if model.regions[0].charts[0].kriging else []
    return ["leverage", *kriging, "c-upN", "none", *fixed]


def _check_points(model: Model, options: Options) -> None:
    name, points = options.hyper_reduction, options.points
    charts = [chart for region in model.regions for chart in region.charts]
    unknowns = max(chart.manifold(options.method).latent_size for chart in charts)
    if name in FIXED_METHODS and not recipe(name).collocated and "deim" in name:
        unknowns = max(chart.modes.shape[-1] for chart in charts)  # the gappy fit's
    ranked = ("leverage", "kriging")
    fewest = -(-unknowns // len(model.problem.equations)) + (name not in ranked) * len(model.forced)
    most = min(MAX_POINTS, model.problem.mesh.n_cells) if name in ranked else len(model.candidates)
    if not fewest <= points <= most:
        raise InputError(
            f"{options.method} with {name} needs between {fewest} and {most} points on this model, "
            f"not {points}; change points",
            field="options.points",
            value=points,
            allowed={"minimum": fewest, "maximum": most},
        )
    if name in FIXED_METHODS and points not in trained_points(model, name):
        raise InputError(
            f"{model.name} was not trained for {name} with {points} points; use one of "
            f'{", ".join(trained_methods(model))}, or put methods = ["{name}"] and '
            f"points = [{points}] under [sampling] in the study and train again",
            field="options.hyper_reduction",
            value=name,
            allowed=trained_methods(model),
        )
