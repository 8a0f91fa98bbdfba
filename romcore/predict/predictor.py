"""The one way into the online stage, for the command line, workers and scripts alike."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from romcore.bundle.file import load_bundle
from romcore.bundle.model import Model
from romcore.errors import InputError, RomserveError
from romcore.inputs.schemas import Quantities, parse
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.caching import Recent
from romcore.predict.baseline import interpolate
from romcore.predict.estimate import derive_errors, error_warnings, estimate_errors
from romcore.predict.fields import FieldDecoder, check_fields
from romcore.predict.plan import Plan
from romcore.predict.quantities import Gauges
from romcore.predict.request import Query, Request, Start, check_request
from romcore.predict.restart import start_from_fields, start_from_step
from romcore.predict.rollout import load_kernels, roll_out
from romcore.predict.trajectory import Piece, join
from romcore.predict.witness import Witness, make_witness


@dataclass(frozen=True, eq=False)
class Prediction:
    """A latent trajectory. Fields and quantities are worked out from it when they are asked for."""

    predictor: "Predictor"
    request: Request
    trajectory: Piece
    solve_seconds: float

    @property
    def steps(self) -> Ints:
        return self.request.steps

    @property
    def times(self) -> Floats:
        return self.request.times

    @property
    def warnings(self) -> list[str]:
        return [
            *self.request.warnings(),
            *error_warnings(self.error_estimate | self.derived_errors),
        ]

    @cached_property
    def quantities(self) -> dict[str, Floats]:
        """Forces and probes, each with one value for each step."""
        gauges = self.predictor.gauges(self.request)
        return gauges.read(self.request, self.steps, self.trajectory.latent)

    @cached_property
    def error_estimate(self) -> dict[str, float]:
        """The estimated mean relative L2 error of each field."""
        residual = self.predictor.witness(self.request).residual(
            self.request, self.trajectory.latent
        )
        return estimate_errors(self.request, residual)

    @cached_property
    def derived_errors(self) -> dict[str, float]:
        """The estimated relative error of `p.differences`, and of each force as `NAME.force`."""
        forces = {
            force.name: force.force.patch for force in self.predictor.gauges(self.request).forces
        }
        return derive_errors(self.request, self.trajectory.latent, self.error_estimate["p"], forces)

    def field(self, name: str, *, every: int = 1) -> Floats:
        """(steps, cells) or (steps, cells, 3), at every `every`th step."""
        check_fields(self.request.model, [name])
        decoder = FieldDecoder(self.request)
        return decoder.decode(name, self.steps[::every], self.trajectory.latent[::every])


class Predictor:
    """A model, with what its predictions share. Threads may use one together."""

    def __init__(self, model: Model, digest: str = "") -> None:
        self.model, self.digest = model, digest
        self._plans: Recent[Plan] = Recent(3 * len(model.regions) + 3)
        self._gauges: Recent[Gauges] = Recent(8)
        self._witnesses: Recent[Witness] = Recent(2 * len(model.regions) + 2)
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
            "parameters": _plain(parameters),
            "options": dict(options or {}),
            "steps": _plain(steps),
        }
        request = self.check(parse(Query, given | {"quantities": _plain(quantities)}))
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

    def check(self, query: Query) -> Request:
        request = check_request(self.model, query)
        self.gauges(request).check(request)
        return request

    def restarted(self, request: Request, start: Start) -> Request:
        return self.check(request.query.model_copy(update={"start": start}))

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

    def pieces(self, request: Request) -> Iterator[Piece]:
        if request.options.method == "interpolation":
            return interpolate(request)
        return (_or_raise(found) for _, found in roll_out(self.plan(request), [request]))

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

    def witness(self, request: Request) -> Witness:
        region, linear = request.region, request.options.linear
        assert region.calibration is not None
        cells = region.calibration.cells
        return self._witnesses.get(
            (region, linear), lambda: make_witness(request.model, region, cells, linear)
        )

    def warm_up(self) -> None:
        """Prepare the default options in every region, so that no request has to."""
        model = self.model
        points = [model.named(region.interpolant.nodes.mean(axis=0)) for region in model.regions]
        if model.for_schedules:
            name = model.schedulable[0]
            points.append(points[0] | {name: {"times": [0.0], "values": [points[0][name]]}})
        for point in points:
            _ = self.predict(point, steps=model.problem.physics.first_step + 2).error_estimate


def _or_raise(found: Piece | RomserveError) -> Piece:
    if isinstance(found, RomserveError):
        raise found
    return found


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's, which the schemas expect."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def load_model(path: Path | str) -> Predictor:
    """Open a bundle file, checking its digest."""
    bundle = load_bundle(Path(path))
    return Predictor(bundle.model, bundle.digest)
