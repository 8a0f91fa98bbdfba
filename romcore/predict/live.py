"""A flow that runs on without end, while its parameters are changed from step to step."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from romcore.errors import InputError, SolveError
from romcore.io.inputs.schemas import Number, Schedule, Table, parse, plain
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, Request, Start
from romcore.predict.rollout import Solve
from romcore.predict.trajectory import Piece, join, opening
from romcore.reduction.stepping.loop import advance
from romcore.roms.table import AUTO

MAX_ADVANCE = 1000  # saved steps in one advance


class Standing(Table):
    """Where a live flow has come to. It can go on from here in any process."""

    step: int
    latent: tuple[tuple[Number, ...], tuple[Number, ...]]
    parameters: dict[str, Number]
    method: str | None = None


class _Change(Table):
    parameters: dict[str, Number]
    steps: int


class LiveFlow:
    """It keeps only its present state, so its memory does not grow."""

    def __init__(
        self, predictor: Predictor, query: Query, standing: Standing | None = None
    ) -> None:
        model = predictor.model
        if not model.schedulable:
            reason = model.card.get("equations", {}).get("summary", "")
            raise InputError(f"{model.name} takes no schedules, so it cannot run live. {reason}")
        given = parse(_Change, {"parameters": query.parameters, "steps": 1}).parameters
        self._predictor, self.parameters = (
            predictor,
            dict(standing.parameters if standing else given),
        )
        held = {
            n: Schedule(times=(0.0,), values=(v,))
            for n, v in given.items()
            if n in model.schedulable
        }
        free: dict[str, Any] = {
            "steps": model.problem.n_steps,
            "parameters": given | held,
        }  # past the runs' end
        if standing and standing.method and query.options.get("method", AUTO) == AUTO:
            free["options"] = query.options | {"method": standing.method}
        self._origin = request = predictor.check(query.model_copy(update=free))
        self._plan = predictor.plan(request)
        if standing is not None:
            size = request.region.roms[0].row_size(request.options.linear)
            if {len(row) for row in standing.latent} != {size} or not 0 < standing.step < 2**40:
                raise InputError("the state is of another model or method", field="state")
            if set(standing.parameters) != set(given):
                raise InputError("the state has other parameters than the model", field="state")
            start = Start.model_construct(step=standing.step, latent=standing.latent)
            request = replace(request, query=request.query.model_copy(update={"start": start}))
        self._given, recent = opening(request)
        self._solve, self._before = Solve(request, recent), recent[0]
        self.step = self._given.first

    @property
    def time(self) -> float:
        return float(self._origin.model.problem.times(self._origin.blend, np.array(self.step)))

    def standing(self) -> Standing:
        rows = self._before.tolist(), self._given.latent[-1].tolist()
        return Standing(
            step=self.step,
            latent=rows,
            parameters=self.parameters,
            method=self._origin.options.method,
        )

    def advance(self, parameters: Mapping[str, Any] | None = None, *, steps: int = 1) -> Prediction:
        """Go on by `steps` saved steps, over which the parameters move evenly to new values.

        The result covers those steps and the one before them. If the solve fails, the flow stays
        where it was.
        """
        change = parse(_Change, plain({"parameters": parameters or {}, "steps": steps}))
        request, pieces = self._request(change), [self._given]
        solve, known = self._solve, self._given.first + len(self._given.latent) - 1
        solve.request, recent, begun = request, solve.recent, time.perf_counter()
        for segment, start, end in self._plan.between(known, int(request.steps[-1])):
            turns = solve.lay_out(self._plan, segment, start, end)
            advance([solve.rule], self._plan.newton(segment), [turns])
            if isinstance(found := solve.collect(self._plan, turns, start), SolveError):
                self._solve = Solve(request, recent)
                raise found
            pieces.append(found)
        whole = join(pieces)
        self.step, self._before = int(request.steps[-1]), whole.latent[-2]
        self._given = Piece(self.step, whole.latent[-1:], whole.residuals[-1:])
        self.parameters = self.parameters | change.parameters
        return Prediction(self._predictor, request, whole, time.perf_counter() - begun)

    def _request(self, change: _Change) -> Request:
        model, values = self._origin.model, dict(self._origin.query.parameters)
        if not 1 <= change.steps <= MAX_ADVANCE:
            raise InputError(f"steps must lie between 1 and {MAX_ADVANCE}", field="steps")
        steps = np.arange(self.step, self.step + change.steps + 1)
        times = tuple(model.problem.times(self._origin.blend, steps[[0, -1]]).tolist())
        for name, value in (self.parameters | change.parameters).items():
            if name in model.scheduled:
                values[name] = Schedule(times=times, values=(self.parameters[name], value))
            elif values.get(name) != value:
                raise InputError(
                    f"{name} cannot vary in time; these can: {', '.join(model.scheduled)}",
                    field=f"parameters.{name}",
                    allowed=list(model.scheduled),
                )
        query = self._origin.query.model_copy(update={"parameters": values})
        return replace(self._origin, query=query, steps=steps)
