"""A query as users and jobs write it, and the same query checked against a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from romcore.bundle.model import Model, Region
from romcore.errors import InputError, unknown
from romcore.inputs.options import Options
from romcore.inputs.schemas import Number, Quantities, Schedule, Step, Table, TimeWindow, Value
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend
from romcore.predict.defaults import option_warnings, resolve_options

FAR_START = 0.1  # a `Start.distance` that is warned of
_DEVELOPING = 0.03  # a chart's novelty; random schedules alone give up to about 0.02


class Start(Table):
    """A latent state to go on from, with the one a saved step before it."""

    step: Step
    latent: tuple[tuple[Number, ...], tuple[Number, ...]]
    scheduled: bool = False  # it lies on a manifold for schedules
    distance: Number = 0.0  # of the fields that it stands for, over the runs' typical disturbance


class Query(Table):
    parameters: dict[str, Value]
    options: dict[str, Any] = {}
    steps: Step | None = Field(
        default=None, description="The last saved step; by default the training runs'."
    )
    start: Start | None = None
    quantities: Quantities | None = None
    window: TimeWindow | None = None  # of a sweep's statistics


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

    @property
    def varies(self) -> bool:
        return any(isinstance(value, Schedule) for value in self.query.parameters.values())

    def blend_at(self, steps: Floats | Ints) -> Blend:
        """The blend with the parameters' history at saved `steps`, or between them."""
        model = self.model
        if model.histories is None and not self.varies:
            return self.blend
        values = [self.query.parameters[name] for name in model.parameters]
        history, weights = values_at(values, model.problem.times(self.blend, steps)), None
        if model.problem.boundary.kind == "interpolated":
            weights = np.array([model.interpolant.weights(point) for point in history])
        return self.blend._replace(history=history, history_weights=weights)

    def chosen_steps(self, every: int, start: int | None, *, last: bool = False) -> Ints:
        """The steps start, start + every, ... of the prediction, and perhaps its `last`."""
        start = int(self.steps[0]) if start is None else start
        due = (self.steps >= start) & ((self.steps - start) % every == 0)
        return self.steps[due | (last & (self.steps == self.steps[-1]))]

    def starts_as_given(self, steps: Ints) -> bool:
        """Whether the first of `steps` is the initial state, which is known exactly."""
        return (
            len(steps) > 0 and steps[0] == 0 and not (self.query.start or self.model.problem.steady)
        )

    def under_schedules(self) -> "Request":
        """On the model that serves schedules, which may be this one."""
        second = self.model.for_schedules
        return check_request(second, self.query) if second else self

    def using(self, method: str) -> "Request":
        return replace(self, options=self.options.model_copy(update={"method": method}))

    @property
    def inside(self) -> bool:
        """Whether the parameters stay in the trained range."""
        return not self._extrapolations()

    def warnings(self) -> list[str]:
        """Where the request goes beyond what training has seen."""
        model, found = self.model, self._extrapolations()
        if self.steps[-1] >= model.problem.n_steps:
            end = f"the training runs end at step {model.problem.n_steps - 1}"
            if self.region.charts[-1].novelty > _DEVELOPING:
                found.append(
                    f"{end}, while the flow is still developing; later steps may be far more "
                    "wrong than estimated, so train on longer runs"
                )
            elif model.follows_runs and model.has_defect:
                found.append(end)
        if (start := self.query.start) and start.distance > FAR_START:
            found.append(
                "the model starts from the nearest state that it knows, which misses the given one "
                f"by {start.distance:.0%} of the runs' disturbance; the estimate leaves that out"
            )
        return found + option_warnings(model, self.options)

    def _extrapolations(self) -> list[str]:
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
        return found


def check_request(model: Model, query: Query) -> Request:
    """Refuse, before any work, whatever this model cannot serve."""
    varies = any(isinstance(value, Schedule) for value in query.parameters.values())
    if model.for_schedules and (varies or (query.start and query.start.scheduled)):
        model = model.for_schedules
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
    if model.problem.steady:
        if last or query.start:
            field = "start" if query.start else "steps"
            raise InputError(f"{model.name} is steady, so it takes no {field}", field=field)
    elif last <= max(first, model.problem.first_step):
        raise InputError(
            f"the prediction would end at step {last}, where it has barely begun; raise steps",
            field="steps",
            value=last,
        )
    if query.start and {len(row) for row in query.start.latent} != {
        region.chart_at(first).row_size(options.linear)
    }:
        raise InputError("the state to start from is of another model or method", field="start")
    if last >= model.problem.n_steps:
        require_free_running(model, options, "run past the training runs' last step")
    scheduled = model.histories is not None or varies
    if options.method == "interpolation" and (scheduled or query.start):
        raise InputError(
            "interpolation needs constant parameters and cannot restart; use nm-lspg",
            field="options.method",
        )
    weights = region.interpolant.weights(blend.point)
    return Request(model, query, options, blend, region, weights, np.arange(first, last + 1))


def require_free_running(model: Model, options: Options, wish: str) -> None:
    if model.problem.steady:
        raise InputError(f"{model.name} is steady, so it cannot {wish}", field="start")
    if options.method == "interpolation" and not model.follows_runs:
        raise InputError(f"interpolation cannot {wish}; use nm-lspg", field="options.method")
    if options.method == "interpolation" or (options.defect and model.follows_runs):
        raise InputError(
            f"{model.name} cannot {wish}: its defect is known only along the training runs' steps. "
            "Train on schedules, or set the option defect=false with an LSPG method and expect "
            f"a larger error{_why_defect(model)}",
            field="options.defect",
        )


def _why_defect(model: Model) -> str:
    reason = model.card.get("equations", {}).get("reason")
    return f". It has a defect because {reason}" if reason else ""


def _check_names(model: Model, query: Query) -> None:
    for name, value in query.parameters.items():
        field = f"parameters.{name}"
        if name not in model.parameters:
            raise unknown("parameter", name, model.parameters, field=field)
        if isinstance(value, Schedule) and name not in model.scheduled:
            cause = f"{model.name} was trained on constant values of it{_why_defect(model)}"
            if model.problem.steady:
                cause = f"{model.name} is steady"
            elif model.has_dynamics:
                cause = f"in {model.name} it is not a boundary value alone"
            raise InputError(
                f"{name} cannot vary in time: {cause}",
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
