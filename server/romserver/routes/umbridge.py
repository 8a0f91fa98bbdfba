"""UM-Bridge protocol 1.0: every published model as a function of one vector of parameters."""

import json
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import anyio
import numpy as np
from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from starlette.exceptions import HTTPException

from romcore.errors import InputError, NotFoundError, RomserveError, unknown
from romcore.io.inputs.options import Options
from romcore.io.inputs.schemas import Number, Step, Table, TimeWindow, parse
from romcore.kernels.arrays import Floats
from romcore.optimisation.differences import stencil
from romcore.predict.fields import FieldDecoder, check_fields
from romcore.predict.predictor import Predictor
from romcore.predict.quantities import is_basic
from romcore.predict.request import Query
from romcore.predict.request import Request as Solve
from romcore.predict.statistics import named_values
from romcore.predict.sweeps import Row
from romcore.predict.trajectory import join
from romserver.bodies import JsonRoute
from romserver.keys import Caller
from romserver.problems import HANDLED, describe
from romserver.routes.common import Reader, Submitter, TheService
from romserver.schemas import NewPrediction
from romserver.service import Service
from romserver.streaming import pieces, stream_slot, until_disconnect
from romworker.logs import log

CALLS = ("Info", "ModelInfo", "InputSizes", "OutputSizes", "Evaluate", "Gradient", "Apply")
_ERROR_TYPES = {
    404: "ModelNotFound",
    501: "UnsupportedFeature",
    422: "InvalidInput",
    409: "InvalidInput",
}


class _Protocol(JsonRoute):
    """Bodies are JSON whatever they are labelled, and errors take the protocol's form."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def translated(request: Request) -> Response:
            others = [pair for pair in request.scope["headers"] if pair[0] != b"content-type"]
            request.scope["headers"] = [*others, (b"content-type", b"application/json")]
            try:
                return await handler(request)
            except HANDLED as error:
                problem, headers = describe(await _unknown_model(request, error) or error)
                status = problem["status"]
                message = problem["detail"].encode(errors="replace").decode()
                body = {
                    "error": {"type": _ERROR_TYPES.get(status, "InternalError"), "message": message}
                }
                return JSONResponse(body, 400 if status in _ERROR_TYPES else status, headers)

        return translated


async def _unknown_model(request: Request, error: Exception) -> NotFoundError | None:
    """The protocol names that fault before any other in a call."""
    if isinstance(error, RequestValidationError) and isinstance(error.body, dict):
        name, caller = _unboxed(error.body.get("name")), request.scope["caller"]
        try:
            if isinstance(name, str) and not caller.rights.isdisjoint(("read", "predict")):
                await anyio.to_thread.run_sync(request.app.state.service.registry.resolve, name)
        except RomserveError as found:
            return found if isinstance(found, NotFoundError) else None
    return None


def _unboxed(value: Any) -> Any:
    """R sends each scalar as a list of one."""
    if isinstance(value, dict):
        return {key: _unboxed(own) for key, own in value.items()}
    return value[0] if isinstance(value, list) and len(value) == 1 else value


_ERRORS = {"error_estimate": "derived_errors", "error_bound": "derived_bounds"}
router = APIRouter(tags=["UM-Bridge"], route_class=_Protocol)


class Config(Table):
    quantities: list[str] | None = Field(default=None, max_length=1000, fail_fast=True)
    field: str | None = None  # instead of quantities
    step: Step | None = None  # by default the last
    window: TimeWindow | None = None  # of statistics, such as body.cl.rms
    strict: bool = False  # a warning is an error
    options: Options = Options()

    @model_validator(mode="before")
    @classmethod
    def _from_r(cls, given: Any) -> Any:
        """R also writes an empty list as [], and may write a list of one name as that name."""
        given = _unboxed(given)
        if isinstance(given, dict) and isinstance(given.get("quantities"), str):
            return given | {"quantities": [given["quantities"]]}
        return {} if given == [] else given


class Call(BaseModel):
    model_config = ConfigDict(extra="ignore")

    name: str
    config: Config | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_r(cls, given: Any) -> Any:
        named = isinstance(given, dict) and "name" in given
        return given | {"name": _unboxed(given["name"])} if named else given


class Evaluation(Call):
    input: list[list[Number]] = Field(fail_fast=True)


class Derivative(Evaluation):
    """There is one input and one output, so each index is 0."""

    inWrt: Literal[0]  # noqa: N815
    outWrt: Literal[0]  # noqa: N815

    @field_validator("inWrt", "outWrt", mode="before")
    @classmethod
    def _index_from_r(cls, given: Any) -> Any:
        return _unboxed(given)


class Gradient(Derivative):
    sens: list[Number] = Field(fail_fast=True)


class Jacobian(Derivative):
    vec: list[Number] = Field(fail_fast=True)


def _output(
    predictor: Predictor, request: Solve, latent: Floats, row: Row, config: Config
) -> list[float]:
    """The protocol's clients return numbers only, so the `row` of the job can be asked for too."""
    if config.field is not None:
        check_fields(request.model, [config.field])
        values = FieldDecoder(request).decode(config.field, request.steps[-1:], latent[-1:])
        return list(values.ravel().tolist())
    gauges = predictor.gauges(request)
    timed = replace(request, query=request.query.model_copy(update={"window": config.window}))
    found = named_values(
        timed,
        lambda rows: gauges.read(request, request.steps[rows], latent[rows]),
        config.quantities or (),
    )
    names = config.quantities or [name for name in found if is_basic(name, gauges)]
    for label, derived in _ERRORS.items():
        errors = row.get(label, {}) | row.get(derived, {})
        found |= {f"{label}.{name}": error for name, error in errors.items()}
    found["warnings"] = len(row["warnings"])
    for name in set(names) - set(found):
        raise unknown("quantity", name, found, field="config.quantities")
    return [found[name] for name in names]


def _output_size(predictor: Predictor, config: Config) -> int:
    model = predictor.model
    request = predictor.check(
        Query(parameters=model.named(model.interpolant.nodes[0]), steps=config.step)
    )
    derived = ["p.differences", *(f"{own.name}.force" for own in predictor.gauges(request).forces)]
    zeros = dict.fromkeys((*model.problem.fields, *derived), 0.0)
    row: Row = {"warnings": [], **dict.fromkeys(_ERRORS, zeros)}
    with np.errstate(all="ignore"):
        return len(_output(predictor, request, request.blank(len(request.steps)), row, config))


@router.get("/Info")
def info(service: TheService, caller: Reader) -> dict[str, Any]:
    return {"protocolVersion": 1.0, "models": service.registry.names()}


@router.post("/ModelInfo")
def model_info(call: Call, service: TheService, caller: Reader) -> dict[str, Any]:
    service.registry.resolve(call.name)
    return {
        "support": {
            "Evaluate": True,
            "Gradient": True,
            "ApplyJacobian": True,
            "ApplyHessian": False,
        }
    }


@router.post("/InputSizes")
def input_sizes(call: Call, service: TheService, caller: Reader) -> dict[str, list[int]]:
    return {"inputSizes": [len(service.registry.resolve(call.name)["parameters"])]}


@router.post("/OutputSizes")
def output_sizes(call: Call, service: TheService, caller: Reader) -> dict[str, list[int]]:
    return {"outputSizes": [_output_size(service.model(call.name)[0], call.config or Config())]}


@dataclass
class _Evaluator:
    """One call's predictions. Each is queued, waited for, and forgotten."""

    call: Evaluation
    service: Service
    caller: Caller
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.predictor, self._name = self.service.model(self.call.name)
        self._config, names = self.call.config or Config(), self.predictor.model.parameters
        if [len(vector) for vector in self.call.input] != [len(names)]:
            raise InputError(
                f"the input must be one vector of {len(names)}: {', '.join(names)}", field="input"
            )
        self.size = _output_size(self.predictor, self._config)  # refuses an unknown name at once
        self.point = np.array(self.call.input[0], float)

    async def at(self, point: Floats, method: str = "") -> tuple[Floats, str]:
        """The output, and the method that made it."""
        service, config = self.service, self._config
        options = (
            config.options.model_dump(exclude_unset=True) | {"method": method}
            if method
            else config.options
        )
        body = {"model": self._name, "parameters": self.predictor.model.named(point)}
        new = parse(NewPrediction, body | {"options": options, "steps": config.step})

        def submit() -> tuple[Solve, str]:
            job_id = service.submit_prediction(self.caller, new, None)
            return service.request(service.job(self.caller, "prediction", job_id)), job_id

        request, job_id = await anyio.to_thread.run_sync(submit)
        try:
            latent = join([piece async for piece in pieces(service, job_id)]).latent
            row = await anyio.to_thread.run_sync(service.store.outcome, job_id)
        finally:
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(service.store.delete, job_id)
        if not method:
            self.warnings = row["warnings"]
        if config.strict and self.warnings:
            raise InputError("; ".join(self.warnings), field="input")
        output = await anyio.to_thread.run_sync(
            _output, self.predictor, request, latent, row, config
        )
        return np.array(output), request.options.method

    async def jacobian(self) -> Floats:
        """(outputs, parameters), by finite differences of the method that serves the point."""
        low, high = self.predictor.model.box
        (here, method), sizes = await self.at(self.point), np.where(high > low, high - low, 1.0)
        places, matrix = stencil((self.point - low) / sizes)
        points = self.point + (places[1:] - places[0]) * sizes
        outputs = [here, *[(await self.at(point, method))[0] for point in points]]
        return np.asarray((matrix @ outputs).T / sizes)


async def _reply(
    evaluator: Callable[[], _Evaluator], work: Callable[[_Evaluator], Awaitable[Any]], http: Request
) -> Response:
    with stream_slot(http.app.state.service):
        own = await anyio.to_thread.run_sync(evaluator)
        output = await until_disconnect(http.receive, partial(work, own))
    if output is None:
        return Response(status_code=499)  # nobody is left to read it
    for warning in own.warnings:
        log.warning("UM-Bridge: %s", warning, extra={"model": own.call.name})
    if not np.isfinite(output).all():
        raise InputError("the output is not finite at this input", field="input")
    headers = {"Romserve-Warnings": json.dumps(own.warnings)} if own.warnings else {}
    return JSONResponse({"output": output.tolist()}, headers=headers)


def _check_size(vector: list[float], size: int, name: str) -> None:
    if len(vector) != size:
        raise InputError(f"{name} must have {size} numbers, and has {len(vector)}", field=name)


@router.post("/Evaluate", response_model=dict[str, list[Any]])
async def evaluate(
    call: Evaluation, http: Request, service: TheService, caller: Submitter
) -> Response:
    async def work(own: _Evaluator) -> Floats:
        return (await own.at(own.point))[0][None]

    return await _reply(partial(_Evaluator, call, service, caller), work, http)


@router.post("/Gradient", response_model=dict[str, list[float]])
async def gradient(
    call: Gradient, http: Request, service: TheService, caller: Submitter
) -> Response:
    async def work(own: _Evaluator) -> Floats:
        _check_size(call.sens, own.size, "sens")
        return np.asarray(call.sens @ await own.jacobian())

    return await _reply(partial(_Evaluator, call, service, caller), work, http)


@router.post("/ApplyJacobian", response_model=dict[str, list[float]])
async def apply_jacobian(
    call: Jacobian, http: Request, service: TheService, caller: Submitter
) -> Response:
    async def work(own: _Evaluator) -> Floats:
        _check_size(call.vec, len(own.point), "vec")
        return np.asarray(await own.jacobian() @ call.vec)

    return await _reply(partial(_Evaluator, call, service, caller), work, http)


@router.post("/ApplyHessian", include_in_schema=False)
def apply_hessian(call: Call, service: TheService, caller: Reader) -> None:
    service.registry.resolve(call.name)
    raise HTTPException(501, "romserve's models offer no second derivatives")
