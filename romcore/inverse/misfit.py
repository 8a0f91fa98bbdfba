"""Readings against a model's values for them, as a function of the unknowns in the unit box."""

from collections.abc import Callable
from typing import Any

import numpy as np

from romcore.errors import InputError, SolveError, unknown
from romcore.io.inputs.readings import CalibrationPlan, Series
from romcore.io.inputs.schemas import MAX_STEPS, Quantities, parse
from romcore.kernels.arrays import Floats
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query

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
        given = plan.quantities.model_dump() if plan.quantities else model.quantities
        self.quantities = parse(Quantities, given | {"probes": given["probes"] | plan.probes})
        self._take(plan.series())

    def _take(self, series: dict[str, Series]) -> None:
        model, middle = self.predictor.model, np.full(len(self.names), 0.5)
        stamps = [time for own in series.values() for time in own.times or ()]
        self.span = (min(stamps), max(stamps)) if stamps else (0.0, 1.0)
        request = self.predictor.check(self.query(middle, {}))
        row = np.zeros((1, request.region.roms[-1].row_size(request.options.linear)), np.float32)
        with np.errstate(all="ignore"):
            known = self.predictor.gauges(request).read(request, request.steps[-1:], row)
        spellings = {name.casefold(): name for name in known} | {name: name for name in known}
        self.series: dict[str, tuple[Floats, Floats]] = {}
        for given, own in series.items():
            if (name := spellings.get(given) or spellings.get(given.casefold())) is None:
                error = unknown("quantity", given, known, field="readings")
                raise InputError(f"{error}. A probe needs its place", field="readings", value=given)
            if own.times is None and not model.problem.steady:
                raise InputError(
                    f"the readings of {given} need a column of times", field="readings"
                )
            self.series[name] = np.array(own.times or [0.0] * len(own.values)), np.array(own.values)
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
        self.observed = np.concatenate([values for _, values in self.series.values()])
        self.columns = np.repeat(range(len(self.series)), [len(v) for _, v in self.series.values()])
        if len(self.observed) < len(self.names):
            raise InputError(
                f"{len(self.observed)} reading(s) cannot give {len(self.names)} unknowns",
                field="readings",
            )
        used = {name.partition(".")[0] for name in self.series}
        tables = self.quantities.model_dump().items()
        self._read = parse(
            Quantities, {k: {n: own[n] for n in own if n in used} for k, own in tables}
        )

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

    def query(
        self, unknowns: Floats, options: dict[str, Any], quantities: Quantities | None = None
    ) -> Query:
        """It runs as far as the readings do."""
        given = {"parameters": self.parameters(unknowns), "options": self.plan.options | options}
        query = parse(Query, given | {"quantities": quantities or self.quantities})
        problem, request = self.predictor.model.problem, self.predictor.check(query)
        if problem.steady:
            return query
        start, interval, _ = problem.clock.at(request.blend)
        steps = max(problem.first_step + 1, int(np.ceil((self.span[1] - start) / interval - 1e-3)))
        if steps > MAX_STEPS:
            raise InputError(
                f"the readings end at time {self.span[1]:g}, which is over {MAX_STEPS} of the "
                "model's steps; count time in seconds from the start of the flow",
                field="readings",
            )
        whole = query.model_copy(update={"steps": steps})
        if steps >= problem.n_steps and problem.clock.kind != "constant":
            try:  # the runs' length follows the parameters, so a trial may end before the readings
                self.predictor.check(whole)
            except InputError:
                return query
        return whole

    def solve(self, unknowns: Floats, options: dict[str, Any]) -> Prediction:
        self._each()
        return self.predictor.solve(self.predictor.check(self.query(unknowns, options, self._read)))

    def modelled(self, unknowns: Floats, options: dict[str, Any]) -> Floats:
        """The model's value for each reading; NaN where the solve fails."""
        try:
            prediction = self.solve(unknowns, options)
        except SolveError:
            return np.full(len(self.observed), np.nan)
        found = prediction.quantities
        return np.concatenate(
            [_resampled(t, prediction.times, found[n]) for n, (t, _) in self.series.items()]
        )


def _resampled(wanted: Floats, times: Floats, values: Floats) -> Floats:
    """A straight line between saved steps would clip the peaks of an oscillation."""
    from scipy.interpolate import Akima1DInterpolator

    if len(times) < 5:
        return np.interp(wanted, times, values)
    return np.asarray(
        Akima1DInterpolator(times, values, method="makima")(wanted.clip(times[0], times[-1]))
    )
