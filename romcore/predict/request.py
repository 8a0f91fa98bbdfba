"""A query as users and jobs write it, and the same query checked against a model."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from romcore.errors import InputError, unknown
from romcore.io.inputs.options import Options
from romcore.io.inputs.schemas import Number, Quantities, Schedule, Step, Table, TimeWindow, Value
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend
from romcore.predict.error_model import TIMES, error_models
from romcore.reduction.model import Model, Region
from romcore.roms.interface import Kind
from romcore.roms.table import AUTO, kind_of, methods_of

FAR_START = 0.1  # a `Start.distance` that is warned of
_DEVELOPING = 0.03  # a local ROM's novelty; random schedules alone give up to about 0.02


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
    def kind(self) -> Kind:
        """The one that serves its method."""
        return methods_of(self.model)[self.options.method]

    @property
    def times(self) -> Floats:
        return self.model.problem.times(self.blend, self.steps)

    @property
    def varies(self) -> bool:
        return any(isinstance(value, Schedule) for value in self.query.parameters.values())

    @cached_property
    def history(self) -> Floats:
        """(times, parameters), evenly over the prediction."""
        if not self.varies:
            return self.blend.point[None]
        places = np.linspace(self.steps[0], self.steps[-1], TIMES)
        values = [self.query.parameters[name] for name in self.model.parameters]
        return values_at(values, self.model.problem.times(self.blend, places))

    @property
    def span(self) -> tuple[float, float]:
        """Its start and its end, over the training runs' duration."""
        last = self.model.problem.n_steps - 1
        return (float(self.steps[0]) / last, float(self.steps[-1]) / last) if last else (0.0, 1.0)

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

    def blank(self, count: int) -> Floats:
        """So many rows of a trajectory, for what does not depend on their values."""
        size = max(rom.row_size(self.options.linear) for rom in self.region.roms)
        return np.zeros((count, size), np.float32)

    def under_schedules(self) -> "Request":
        """On the model that serves schedules, which may be this one."""
        second = self.model.for_schedules
        return check_request(second, self.query) if second else self

    def resumable(self) -> "Request":
        """If `auto` chose its method: with the best of those that can go on from a given state."""
        if not _is_automatic(self.model, self.query):
            return self
        found = candidates(self.model, self.query)
        found = [own for own in found if own.kind.stepper(own.region.roms[0], own.options)]
        best = _best(found or [self])
        named = self.query.model_copy(update={"options": {"method": best.options.method}})
        return replace(best, query=named)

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
            if self.region.roms[-1].novelty > _DEVELOPING:
                found.append(
                    f"{end}, while the flow is still developing; later steps may be far more "
                    "wrong than estimated, so train on longer runs"
                )
            elif not self.kind.runs_freely(model):
                found.append(end)
        if (start := self.query.start) and start.distance > FAR_START:
            found.append(
                "the model starts from the nearest state that it knows, which misses the given one "
                f"by {start.distance:.0%} of the runs' disturbance; the estimate leaves that out"
            )
        return found + self._cut_short()

    def _cut_short(self) -> list[str]:
        """Of schedules that still change after an end that the caller did not choose."""
        end, found = float(self.times[-1]), []
        for name, own in self.query.parameters.items() if self.query.steps is None else ():
            if isinstance(own, Schedule) and own.times[-1] > 2 * end - self.times[-2]:
                later = np.interp(np.maximum(own.times, end), own.times, own.values)
                found += [
                    f"the schedule of {name} goes on until time {own.times[-1]:g}, but the "
                    f"prediction ends at {end:g}, as the training runs do; ask for a later end"
                ] * bool(np.ptp(later))
        return found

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


def query_for(model: Model, history: Floats, options: dict[str, Any], **more: Any) -> Query:
    """For a `history` (saved steps, parameters)."""
    times = model.problem.times(model.blend(history[0]), np.arange(len(history))).tolist()
    parameters = {
        name: Schedule(times=times, values=values.tolist()) if np.ptp(values) else float(values[0])
        for name, values in zip(model.parameters, history.T, strict=True)
    }
    return Query(parameters=parameters, options=options, **more)


def check_request(model: Model, query: Query) -> Request:
    """Refuse, before any work, whatever this model cannot serve."""
    if _is_automatic(model, query) and (found := candidates(model, query)):
        return _best(found)
    return _with_options(model, query, query.options)


def _is_automatic(model: Model, query: Query) -> bool:
    """An option that only a solve has asks for the default solve."""
    return query.options == {"method": AUTO} or (model.automatic and not query.options)


def candidates(model: Model, query: Query) -> list[Request]:
    """For each method that training checked and that can serve the query."""
    found = []
    for method in error_models(model, model.regions[0]):
        with suppress(InputError):
            request = _with_options(model, query, {"method": method})
            found += [request] * (method in error_models(request.model, request.region))
    return found


def _best(requests: Iterable[Request]) -> Request:
    def cost(request: Request) -> float:
        model = error_models(request.model, request.region)[request.options.method]
        errors = model.expect(request.history, request.span).errors
        return float(np.log(errors[judged_fields(request.model)]).sum())

    return min(requests, key=cost)


def judged_fields(model: Model) -> list[int]:
    """The places of those by whose errors methods are compared: all but the turbulence's."""
    problem = model.problem
    minor = ("rho", "nut", *problem.turbulent_fields)
    return [place for place, name in enumerate(problem.fields) if name not in minor]


def _with_options(model: Model, query: Query, given: dict[str, Any]) -> Request:
    varies = any(isinstance(value, Schedule) for value in query.parameters.values())
    if model.for_schedules and (varies or (query.start and query.start.scheduled)):
        model = model.for_schedules
    options = resolve_options(model, given)
    _check_names(model, query)
    values = [query.parameters[name] for name in model.parameters]
    origin = model.problem.times(model.training_blend(0), np.zeros(1))
    with np.errstate(all="ignore"):  # `check` refuses what overflows
        blend = model.blend(values_at(values, origin)[0])
        model.problem.check(blend)
    region = model.region_at(blend.point)
    first = query.start.step if query.start else 0
    last = model.problem.n_steps - 1 if query.steps is None else query.steps
    if not model.problem.steady and last <= max(first, model.problem.first_step):
        raise InputError(
            f"the prediction would end at step {last}, where it has barely begun; raise steps",
            field="steps",
            value=last,
        )
    weights = region.interpolant.weights(blend.point)
    request = Request(model, query, options, blend, region, weights, np.arange(first, last + 1))
    for kind in dict.fromkeys((kind_of(model), request.kind)):
        kind.check(request)
    size = region.rom_at(first).row_size(options.linear)
    if query.start and {len(row) for row in query.start.latent} != {size}:
        raise InputError("the state to start from is of another model or method", field="start")
    if last >= model.problem.n_steps:
        request.kind.require_free_running(model, options, "run past the training runs' last step")
    return request


def resolve_options(model: Model, given: dict[str, Any]) -> Options:
    """Without a method, or with `auto`, they are the default solve's."""
    given = {name: value for name, value in given.items() if (name, value) != ("method", AUTO)}
    options = kind_of(model).options(model, given)
    if options.method not in methods_of(model):
        raise unknown("method", options.method, list(methods_of(model)), field="options.method")
    return options


def _check_names(model: Model, query: Query) -> None:
    for name, value in query.parameters.items():
        field = f"parameters.{name}"
        if name not in model.parameters:
            raise unknown("parameter", name, model.parameters, field=field)
        if isinstance(value, Schedule) and name not in model.scheduled:
            raise InputError(
                f"{name} cannot vary in time: {kind_of(model).why_constant(model)}",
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
