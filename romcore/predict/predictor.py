"""The one way into the online stage, for the command line, workers and scripts alike."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from romcore.errors import InputError, RomserveError
from romcore.io.bundle.file import load_bundle
from romcore.io.inputs.schemas import Quantities, parse, plain
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.caching import Recent
from romcore.predict.estimate import Estimate, estimate
from romcore.predict.fields import FieldDecoder, check_fields
from romcore.predict.plan import Plan
from romcore.predict.plausibility import impossible_states
from romcore.predict.quantities import Gauges
from romcore.predict.request import Query, Request, Start, candidates, check_request
from romcore.predict.restart import start_from_fields, start_from_step
from romcore.predict.rollout import Driver, load_kernels
from romcore.predict.trajectory import Piece, join
from romcore.reduction.model import Model

if TYPE_CHECKING:
    from romcore.predict.live import LiveFlow

Shared = TypeVar("Shared")


@dataclass(frozen=True, eq=False)
class Prediction:
    """A latent trajectory. Fields and quantities are worked out from it when they are asked for."""

    predictor: "Predictor"
    request: Request
    trajectory: Piece
    solve_seconds: float

    @property
    def method(self) -> str:
        """The one that ran, which is never `auto`."""
        return self.request.options.method

    @property
    def steps(self) -> Ints:
        return self.request.steps

    @property
    def times(self) -> Floats:
        return self.request.times

    @property
    def warnings(self) -> list[str]:
        request, asked = self.request, self.request.query.quantities is not None
        return [
            *request.warnings(),
            *self.impossible,
            *self.estimate.warnings(),
            *(self.predictor.gauges(request).doubts(request) if asked else ()),
        ]

    @cached_property
    def impossible(self) -> list[str]:
        """Warnings of a negative pressure, temperature or density."""
        return impossible_states(self.request, self.trajectory.latent)

    @cached_property
    def quantities(self) -> dict[str, Floats]:
        """Forces, probes and patches' means, each with one value for each step."""
        gauges = self.predictor.gauges(self.request)
        return gauges.read(self.request, self.steps, self.trajectory.latent)

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self)

    @property
    def error_estimate(self) -> dict[str, float]:
        """The estimated mean relative L2 error of each field."""
        return {name: self.estimate.errors[name] for name in self.request.model.problem.fields}

    @property
    def error_bound(self) -> dict[str, float]:
        """What the true error stays under, nine times in ten or more."""
        return {name: self.estimate.bounds[name] for name in self.request.model.problem.fields}

    @property
    def derived_errors(self) -> dict[str, float]:
        """The estimated relative error of `p.differences`, and of each force as `NAME.force`."""
        fields = self.request.model.problem.fields
        return {name: own for name, own in self.estimate.errors.items() if name not in fields}

    @property
    def derived_bounds(self) -> dict[str, float]:
        return {name: self.estimate.bounds[name] for name in self.derived_errors}

    def field(self, name: str, *, every: int = 1, last: bool = False) -> Floats:
        """(steps, cells) or (steps, cells, 3), at every `every`th step, and perhaps the `last`."""
        check_fields(self.request.model, [name])
        rows = np.arange(len(self.steps))[::every]
        rows = np.union1d(rows, len(self.steps) - 1) if last else rows
        return FieldDecoder(self.request).decode(
            name, self.steps[rows], self.trajectory.latent[rows]
        )

    def plot(self, name: str = "p", *, step: int | None = None, axes: Any = None) -> Any:
        """Draw a field, `|U|` or a component such as `Ux`, or else a quantity over time.

        A field is drawn at `step`, by default the last, and in 3-D on the middle slice. Returns
        Matplotlib's axes.
        """
        from romcore.predict.notebook import plot

        return plot(self, name, step, axes)

    def to_xarray(self, *, every: int = 1) -> Any:
        """Fields by time and cell, and quantities by time, as an `xarray.Dataset`."""
        from romcore.predict.notebook import to_xarray

        return to_xarray(self, every)

    def to_pyvista(self, *, step: int | None = None) -> Any:
        """The fields at `step`, by default the last, on a `pyvista.UnstructuredGrid`."""
        from romcore.predict.notebook import to_pyvista

        return to_pyvista(self, step)


class Predictor:
    """A model, with what its predictions share. Threads may use one together."""

    def __init__(self, model: Model, digest: str = "") -> None:
        self.model, self.digest = model, digest
        self._plans: Recent[Plan] = Recent(3 * len(model.regions) + 3)
        self._gauges: Recent[Gauges] = Recent(8)
        self._shared: Recent[Any] = Recent(2 * len(model.regions) + 6)
        self._default_quantities = parse(Quantities, model.quantities)

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's trained range."""
        return self.model.ranges

    def predict(
        self,
        parameters: Mapping[str, Any],
        *,
        options: Mapping[str, Any] | None = None,
        steps: int | None = None,
        start: tuple[Prediction | Mapping[str, Any], int] | None = None,
        quantities: Mapping[str, Any] | None = None,
    ) -> Prediction:
        """Solve for `parameters`. `start` is an earlier prediction or a state, and a step."""
        given = {
            "parameters": plain(parameters),
            "options": dict(options or {}),
            "steps": plain(steps),
        }
        request = self.check(parse(Query, given | {"quantities": plain(quantities)}))
        if start is not None:
            source, step = start[0], int(start[1])
            if not isinstance(source, Prediction):
                origin = start_from_fields(request, source, step)
            elif (source.predictor.digest or source.predictor) != (self.digest or self):
                raise InputError("the earlier prediction is of another model", field="start")
            else:
                origin = start_from_step(request, source.request, source.trajectory.latent, step)
            request = self.restarted(request, origin)
        return self.solve(request)

    def live(
        self,
        parameters: Mapping[str, float],
        *,
        options: Mapping[str, Any] | None = None,
        quantities: Mapping[str, Any] | None = None,
    ) -> "LiveFlow":
        """A flow that starts at `parameters`, and goes on for as long as it is advanced."""
        from romcore.predict.live import LiveFlow

        given = {"parameters": parameters, "options": options or {}, "quantities": quantities}
        return LiveFlow(self, parse(Query, plain(given)))

    def check(self, query: Query) -> Request:
        request = check_request(self.model, query)
        self.gauges(request).check(request)
        return request

    def restarted(self, request: Request, start: Start) -> Request:
        return self.check(request.resumable().query.model_copy(update={"start": start}))

    def solve(
        self, request: Request, each: Callable[[Piece], None] = lambda piece: None
    ) -> Prediction:
        """`each` sees the trajectory as it grows. Its time is not counted as the solve's."""
        pieces: list[Piece] = []
        seconds, remaining = 0.0, self.pieces(request)
        while True:
            start = time.perf_counter()
            piece = next(remaining, None)
            seconds += time.perf_counter() - start
            if piece is None:
                return Prediction(self, request, join(pieces), seconds)
            pieces.append(piece)
            each(piece)

    def solve_all(
        self, requests: Sequence[Request], driver: Driver | None = None
    ) -> list[Prediction | RomserveError]:
        """A prediction or a failure for each. Those that are alike are solved together."""
        groups = defaultdict(list)
        for own in dict.fromkeys(requests):
            groups[own.region, own.options, own.varies, own.steps[0], own.steps[-1]].append(own)
        found: dict[Request, Prediction | RomserveError] = {}
        for group in groups.values():
            try:
                found |= self._solve_alike(group, driver)
            except RomserveError as error:  # in what they share
                found |= dict.fromkeys(group, error)
        return [found[request] for request in requests]

    def _solve_alike(
        self, requests: list[Request], driver: Driver | None
    ) -> dict[Request, Prediction | RomserveError]:
        remaining, begun = requests[0].kind.advance_all(self, requests, driver), time.perf_counter()
        pieces: dict[Request, list[Piece]] = defaultdict(list)
        failures: dict[Request, RomserveError] = {}
        for request, piece in remaining:
            if isinstance(piece, Piece):
                pieces[request].append(piece)
            else:
                failures[request] = piece
        seconds = (time.perf_counter() - begun) / len(requests)
        return {
            own: failures.get(own) or Prediction(self, own, join(pieces[own]), seconds)
            for own in requests
        }

    def pieces(self, request: Request) -> Iterator[Piece]:
        return request.kind.advance(self, request)

    def shared(self, key: Hashable, make: Callable[[], Shared]) -> Shared:
        """Something that a kind of model prepares once for many requests."""
        return self._shared.get(key, make)

    def plan(self, request: Request) -> Plan:
        """What all requests with these options share. Making it also loads the compiled code."""

        def make() -> Plan:
            plan = Plan(request.model, request.region, request.options)
            load_kernels(plan, request)
            return plan

        return self._plans.get((request.region, request.options), make)

    def gauges(self, request: Request) -> Gauges:
        wanted = request.query.quantities or self._default_quantities
        key = request.model, wanted.model_dump_json()
        return self._gauges.get(key, lambda: Gauges.place(request.model, wanted))

    def warm_up(self) -> None:
        """Prepare the default options in every region, so that no request has to."""
        model = self.model
        points = [model.named(region.interpolant.nodes.mean(axis=0)) for region in model.regions]
        if model.for_schedules:
            name = model.schedulable[0]
            points.append(points[0] | {name: {"times": [0.0], "values": [points[0][name]]}})
        for point in points:
            steps = min(model.problem.first_step + 2, model.problem.n_steps - 1)
            request = self.check(parse(Query, {"parameters": point, "steps": steps}))
            for own in candidates(model, request.query) if model.automatic else [request]:
                _ = self.solve(own).estimate


def load_model(path: Path | str) -> Predictor:
    """Open a bundle file, checking its digest."""
    bundle = load_bundle(Path(path))
    return Predictor(bundle.model, bundle.digest)
