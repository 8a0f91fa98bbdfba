"""Readings against a model's values for them, as a function of the unknowns in the unit box."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from romcore.errors import InputError, SolveError, unknown
from romcore.inverse.measurements import Measurements
from romcore.io.inputs.readings import CalibrationPlan
from romcore.io.inputs.schemas import MAX_STEPS, Quantities, parse
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.caching import Recent
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, Request

MARGIN = 0.1  # of each trained range, that the search reaches beyond it


class Misfit:
    """Each unknown is a constant parameter, or one knot of a history."""

    def __init__(
        self, predictor: Predictor, plan: CalibrationPlan, each: Callable[[], None]
    ) -> None:
        self.predictor, self.plan, self._each, model = predictor, plan, each, predictor.model
        for name in {*plan.parameters, *plan.history} - set(model.parameters):
            raise unknown("parameter", name, model.parameters, field=f"parameters.{name}")
        for name in set(plan.history) - set(model.schedulable):
            raise InputError(f"{name} cannot vary in time in {model.name}", field="history")
        self.names = [
            name
            for name, (low, high) in model.ranges.items()
            if name not in plan.parameters and low < high
            for _ in range(plan.history.get(name, 1))
        ]
        if not self.names:
            raise InputError(
                "every parameter is given, so there is nothing to find", field="parameters"
            )
        low, high = np.array([model.ranges[name] for name in self.names]).T
        margin = MARGIN * (high - low)
        self._ends = (
            np.where(low > 0, np.maximum(low - margin, 0.8 * low), low - margin),
            high + margin,
        )
        self._logarithmic = (low > 0) & (high > 10 * low)
        self._solved: Recent[Prediction] = Recent(2 * len(self.names) + 4)
        measured = Measurements(model, plan)
        self.quantities = parse(Quantities, measured.quantities)
        self.notes, self.warnings = list(dict.fromkeys(measured.notes)), measured.warnings
        self._take(measured)

    def _take(self, measured: Measurements) -> None:
        model, middle = self.predictor.model, np.full(len(self.names), 0.5)
        series = measured.series
        stamps = [
            float(end(own))
            for own, _ in series.values()
            if own is not None
            for end in (np.min, np.max)
        ]
        self.span = (min(stamps), max(stamps)) if stamps else (0.0, 1.0)
        request = self.request(middle, {})
        known = self.predictor.gauges(request).names(request)
        spellings = {name.casefold(): name for name in known} | {name: name for name in known}
        self.series: dict[str, tuple[Floats, Floats]] = {}
        for given, (times, values) in series.items():
            name = spellings.get(given) or spellings.get(given.casefold())
            if name is None and given in measured.probed:
                continue
            if name is None:
                error = unknown("quantity", given, known, field="readings")
                needs = (
                    "A force needs an area for that"
                    if given.lower().endswith((".cd", ".cl"))
                    else "A probe needs its place"
                )
                raise InputError(f"{error}. {needs}", field="readings", value=given)
            if times is None and not model.problem.steady:
                raise InputError(
                    f"the readings of {given} need a column of times", field="readings"
                )
            self.series[name] = np.zeros(len(values)) if times is None else times, values
        if isinstance(self.plan.noise, dict):
            for name in set(self.series) ^ set(self.plan.noise):
                raise InputError(
                    f"give a noise for each column and no other; see {name}", field="noise"
                )
        first, last = request.times[[0, -1]]
        if not model.problem.steady and (self.span[0] < first - 1e-6 * (last - first)):
            raise InputError(
                f"the readings begin at time {self.span[0]:g}, before the model's {first:g}; count "
                "time from the start of the flow",
                field="readings",
            )
        if not model.problem.steady:
            self._leave_out_before(request.times[1] - 0.02 * (request.times[1] - first))
        self.observed = np.concatenate([values for _, values in self.series.values()])
        self.columns = np.repeat(range(len(self.series)), [len(v) for _, v in self.series.values()])
        if len(self.observed) < len(self.names):
            raise InputError(
                f"{len(self.observed)} reading(s) cannot give {len(self.names)} unknowns",
                field="readings",
            )
        if not (self.observed.any() or isinstance(self.plan.noise, dict)):
            raise InputError(
                f"every reading of {', '.join(self.series)} is zero, which says nothing of the "
                "parameters; check the columns",
                field="readings",
            )
        used = {name.partition(".")[0] for name in self.series}
        tables = self.quantities.model_dump().items()
        self._read = parse(
            Quantities, {k: {n: own[n] for n in own if n in used} for k, own in tables}
        )

    def _leave_out_before(self, start: float) -> None:
        """A solver's first steps are violent, and the saved ones do not resolve them."""
        count = sum(np.count_nonzero(times < start) for times, _ in self.series.values())
        later = {n: (t[t >= start], v[t >= start]) for n, (t, v) in self.series.items()}
        self.series = {name: own for name, own in later.items() if len(own[0])}
        before = f"before the model's first saved step, near time {start:.2g}"
        if not self.series:
            raise InputError(f"all readings lie {before}; check their times", field="readings")
        self.notes += [f"{count} reading(s) {before}, are left out"] * bool(count)

    def values(self, unknowns: Floats) -> Floats:
        low, high = self._ends
        with np.errstate(all="ignore"):
            return np.where(
                self._logarithmic, low * (high / low) ** unknowns, low + (high - low) * unknowns
            )

    def parameters(self, unknowns: Floats) -> dict[str, Any]:
        values, names = self.values(unknowns), np.array(self.names)
        found: dict[str, Any] = {
            name: low for name, (low, _) in self.predictor.model.ranges.items()
        }
        for name in dict.fromkeys(self.names):
            own = values[names == name].tolist()
            knots = np.linspace(
                self.predictor.model.problem.clock.table[0][0], self.span[1], len(own)
            )
            found[name] = {"times": knots.tolist(), "values": own} if len(own) > 1 else own[0]
        return found | self.plan.model_dump(mode="json")["parameters"]

    def request(
        self, unknowns: Floats, options: dict[str, Any], quantities: Quantities | None = None
    ) -> Request:
        """It runs as far as the readings do."""
        given = {"parameters": self.parameters(unknowns), "options": self.plan.options | options}
        query = parse(Query, given | {"quantities": quantities or self.quantities})
        problem, request = self.predictor.model.problem, self.predictor.check(query)
        if problem.steady:
            return request
        start, interval, _ = problem.clock.at(request.blend)
        steps = max(problem.first_step + 1, int(np.ceil((self.span[1] - start) / interval - 1e-3)))
        if steps > MAX_STEPS:
            raise InputError(
                f"the readings end at time {self.span[1]:g}, which is over {MAX_STEPS} of the "
                "model's steps; count time in seconds from the start of the flow",
                field="readings",
            )
        if steps == request.steps[-1]:
            return replace(request, query=query.model_copy(update={"steps": steps}))
        try:
            return self.predictor.check(query.model_copy(update={"steps": steps}))
        except InputError:
            if steps < problem.n_steps or problem.clock.kind == "constant":
                raise
            return request  # the runs' length follows the parameters, so a trial may end early

    def solve(
        self, unknowns: Floats, options: dict[str, Any], *, whole: bool = False
    ) -> Prediction:
        """With the quantities that the readings have, or the `whole` of those asked for."""
        self._each()
        request = self.request(unknowns, options, None if whole else self._read)
        key = request.options, tuple(unknowns)
        found = self._solved.get(key, partial(self.predictor.solve, request))
        return replace(found, request=request)

    def modelled(self, unknowns: Floats, options: dict[str, Any]) -> Floats:
        """The model's value for each reading; NaN where the solve fails."""
        try:
            prediction = self.solve(unknowns, options)
        except SolveError:
            return np.full(len(self.observed), np.nan)
        solved = slice(len(prediction.times) > 1, None)
        values = np.column_stack([prediction.quantities[name][solved] for name in self.series])
        wanted, rows = self._times
        return _resampled(wanted, prediction.times[solved], values)[rows, self.columns]

    @cached_property
    def _times(self) -> tuple[Floats, Ints]:
        """The readings' distinct times, and which of them each has."""
        return np.unique(np.concatenate([t for t, _ in self.series.values()]), return_inverse=True)


def _resampled(wanted: Floats, times: Floats, values: Floats) -> Floats:
    """(wanted, columns). Straight lines between saved steps would clip an oscillation's peaks."""
    from scipy.interpolate import Akima1DInterpolator

    if len(times) < 5:
        return np.column_stack([np.interp(wanted, times, own) for own in values.T])
    sizes = np.ptp(values, axis=0).astype(float)  # SciPy has one threshold for all columns
    sizes[sizes == 0] = 1
    curves = Akima1DInterpolator(times, values / sizes, method="makima")
    return np.asarray(sizes * curves(wanted.clip(times[0], times[-1])))
