"""A model's quantities as functions of its free parameters, in the unit box."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from romcore.errors import InputError, RomserveError, unknown
from romcore.io.inputs.exploring import Exploration
from romcore.io.inputs.schemas import Value
from romcore.kernels.arrays import Floats
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.quantities import is_basic
from romcore.predict.request import Query, Request
from romcore.predict.statistics import STATISTICS, named_values, window_rows

_BATCH = 16  # solves, between which a worker may give way


@dataclass(frozen=True)
class Response:
    place: Floats
    method: str
    values: dict[str, float]  # of the quantities and the constant parameters; empty if it failed
    failure: str = ""


class Responses:
    """`each` is called after every batch, with the number of solves so far."""

    def __init__(
        self, predictor: Predictor, plan: Exploration, each: Callable[[int], None] = lambda n: None
    ) -> None:
        self.predictor, self.plan, self._each = predictor, plan, each
        ranges = _free_ranges(predictor.parameters, plan)
        self.free, (self.low, self.high) = list(ranges), np.array(list(ranges.values())).T
        self.known: dict[tuple[bytes, str], Response] = {}
        self.middle = self.request(np.full(len(ranges), 0.5))
        named = dict.fromkeys(name for own in plan.expressions for name in own.names)
        constant = [
            n for n, x in self.middle.query.parameters.items() if isinstance(x, float | int)
        ]
        self.names = [name for name in named if name not in constant]  # of quantities
        self._check_names(constant)

    @cached_property
    def offered(self) -> list[str]:
        return self.predictor.gauges(self.middle).names(self.middle)

    @property
    def basic(self) -> list[str]:
        return [n for n in self.offered if is_basic(n, self.predictor.gauges(self.middle))]

    def _check_names(self, parameters: list[str]) -> None:
        model = self.predictor.model
        for name in (name for name in self.names if name not in self.offered):
            series, _, statistic = name.rpartition(".")
            if series not in self.offered or statistic not in STATISTICS:
                raise unknown("quantity", name, [*self.offered, *parameters])
            if model.problem.steady:
                raise InputError(f"{model.name} is steady, so it has no {name}; use {series}")
            window_rows(self.middle)
        if self.plan.window and all(name in self.offered for name in self.names):
            raise InputError(
                "a window is for statistics, such as NAME.cd.mean, and none is named",
                field="window",
            )

    def parameters(self, place: Floats) -> dict[str, Value]:
        place = place.round(12)  # so that an end of a range comes out as it was typed
        point = np.where(place >= 1, self.high, self.low + place * (self.high - self.low))
        found = self.plan.parameters | dict(zip(self.free, point.tolist(), strict=True))
        return {name: found.get(name, low) for name, (low, _) in self.predictor.parameters.items()}

    def place(self, parameters: Mapping[str, float]) -> Floats:
        return np.asarray(([parameters[n] for n in self.free] - self.low) / (self.high - self.low))

    def request(self, place: Floats, method: str = "") -> Request:
        """Naming a `method` keeps `auto` from changing it between nearby places."""
        plan = self.plan
        return self.predictor.check(
            Query(
                parameters=self.parameters(place),
                options=plan.options | ({"method": method} if method else {}),
                steps=plan.steps,
                quantities=plan.quantities,
                window=plan.window,
            )
        )

    def at(self, places: Floats, method: str = "") -> list[Response]:
        new = {own.tobytes(): own for own in places if (own.tobytes(), method) not in self.known}
        waiting = list(new.values())
        for first in range(0, len(waiting), _BATCH):
            requests = {}
            for place in waiting[first : first + _BATCH]:
                try:
                    requests[self.request(place, method)] = place
                except InputError as error:
                    self.known[place.tobytes(), method] = Response(place, method, {}, str(error))
            solved = self.predictor.solve_all(list(requests))
            for place, found in zip(requests.values(), solved, strict=True):
                self.known[place.tobytes(), method] = self._response(place.copy(), found)
            self._each(len(self.known))
        return [self.known[own.tobytes(), method] for own in places]

    def _response(self, place: Floats, found: Prediction | RomserveError) -> Response:
        if isinstance(found, RomserveError):
            return Response(place, "", {}, str(found))
        return Response(place, found.method, self.values(found))

    def values(self, prediction: Prediction) -> dict[str, float]:
        request, latent = prediction.request, prediction.trajectory.latent
        gauges = self.predictor.gauges(request)
        found = named_values(
            request,
            lambda rows: gauges.read(request, request.steps[rows], latent[rows]),
            self.names,
        )
        given = request.query.parameters.items()
        return found | {name: own for name, own in given if isinstance(own, float | int)}


def _free_ranges(
    trained: Mapping[str, tuple[float, float]], plan: Exploration
) -> dict[str, tuple[float, float]]:
    for key, given in (("parameters", plan.parameters), ("ranges", plan.ranges)):
        for name in (name for name in given if name not in trained):
            raise unknown("parameter", name, trained, field=f"{key}.{name}")
    for name, (low, high) in plan.ranges.items():
        (least, most), field = trained[name], f"ranges.{name}"
        if name in plan.parameters:
            raise InputError(f"{name} has both a value and a range", field=field)
        slack = 1e-6 * (most - least)
        if not least - slack <= low < high <= most + slack:
            raise InputError(
                f"the range of {name} must rise, and lie within the trained {least:g} to {most:g}; "
                f"it goes from {low:g} to {high:g}",
                field=field,
            )
    free = {n: plan.ranges.get(n, own) for n, own in trained.items() if n not in plan.parameters}
    if not (free := {name: (low, high) for name, (low, high) in free.items() if high > low}):
        raise InputError("every parameter is held, so nothing is left to vary", field="parameters")
    return free
