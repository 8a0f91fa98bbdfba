"""UM-Bridge protocol 1.0: every published model as a function of one vector of parameters."""

from collections.abc import Callable, Coroutine
from typing import Any

import anyio
import numpy as np
from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from pydantic import BaseModel, ConfigDict
from starlette.exceptions import HTTPException

from romcore.errors import InputError, unknown
from romcore.inputs.options import Options
from romcore.inputs.schemas import Number, Step, Table, parse
from romcore.predict.fields import FieldDecoder, check_fields
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query
from romcore.predict.request import Request as Solve
from romcore.predict.trajectory import join
from romserver.problems import HANDLED, describe
from romserver.routes.common import Reader, Submitter, TheService
from romserver.schemas import NewPrediction
from romserver.streaming import pieces, stream_slot

_ERROR_TYPES = {
    404: "ModelNotFound",
    501: "UnsupportedFeature",
    422: "InvalidInput",
    409: "InvalidInput",
}


class _ProtocolErrors(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def translated(request: Request) -> Response:
            try:
                return await handler(request)
            except HANDLED as error:
                problem, headers = describe(error)
                status = problem["status"]
                message = problem["detail"].encode(errors="replace").decode()
                body = {
                    "error": {"type": _ERROR_TYPES.get(status, "InternalError"), "message": message}
                }
                return JSONResponse(body, 400 if status in _ERROR_TYPES else status, headers)

        return translated


router = APIRouter(prefix="/umbridge", tags=["UM-Bridge"], route_class=_ProtocolErrors)


class Config(Table):
    quantities: list[str] | None = None  # by default all of the model's, in its order
    field: str | None = None  # instead of quantities
    step: Step | None = None  # by default the last
    options: Options = Options()


class Call(BaseModel):
    model_config = ConfigDict(extra="ignore")

    name: str
    config: Config | None = None


class Evaluation(Call):
    input: list[list[Number]]


def _output(predictor: Predictor, request: Solve, latent: Any, config: Config) -> list[float]:
    step = request.steps[-1:]
    if config.field is not None:
        check_fields(request.model, [config.field])
        return list(FieldDecoder(request).decode(config.field, step, latent[-1:]).ravel().tolist())
    found = predictor.gauges(request).read(request, step, latent[-1:])
    for name in set(config.quantities or ()) - set(found):
        raise unknown("quantity", name, found, field="config.quantities")
    return [float(found[name][0]) for name in config.quantities or found]


def _output_size(predictor: Predictor, config: Config) -> int:
    model = predictor.model
    request = predictor.check(Query(parameters=model.named(model.interpolant.nodes[0])))
    return len(
        _output(
            predictor,
            request,
            np.zeros((1, request.region.charts[-1].autoencoder.latent_size)),
            config,
        )
    )


@router.get("/Info")
def info(service: TheService, caller: Reader) -> dict[str, Any]:
    return {"protocolVersion": 1.0, "models": service.registry.names()}


@router.post("/ModelInfo")
def model_info(call: Call, service: TheService, caller: Reader) -> dict[str, Any]:
    service.registry.resolve(call.name)
    return {
        "support": {
            "Evaluate": True,
            "Gradient": False,
            "ApplyJacobian": False,
            "ApplyHessian": False,
        }
    }


@router.post("/InputSizes")
def input_sizes(call: Call, service: TheService, caller: Reader) -> dict[str, list[int]]:
    return {"inputSizes": [len(service.registry.resolve(call.name)["parameters"])]}


@router.post("/OutputSizes")
def output_sizes(call: Call, service: TheService, caller: Reader) -> dict[str, list[int]]:
    return {"outputSizes": [_output_size(service.model(call.name)[0], call.config or Config())]}


@router.post("/Evaluate")
async def evaluate(
    call: Evaluation, service: TheService, caller: Submitter
) -> dict[str, list[list[float]]]:
    """Queue a prediction, wait for it, and forget it."""
    config = call.config or Config()

    def submit() -> tuple[Predictor, Solve, str]:
        predictor, name = service.model(call.name)
        names = predictor.model.parameters
        if [len(vector) for vector in call.input] != [len(names)]:
            raise InputError(
                f"the input must be one vector of {len(names)}: {', '.join(names)}", field="input"
            )
        _output_size(predictor, config)  # refuses an unknown name before the solve
        body = {"model": name, "parameters": dict(zip(names, call.input[0], strict=True))}
        new = parse(NewPrediction, body | {"options": config.options, "steps": config.step})
        job = service.job(caller, "prediction", service.submit_prediction(caller, new, None))
        return predictor, service.request(job), job.id

    with stream_slot(service):
        predictor, request, job_id = await anyio.to_thread.run_sync(submit)
        try:
            latent = join([piece async for piece in pieces(service, job_id)]).latent
        finally:
            await anyio.to_thread.run_sync(service.store.delete, job_id)
    return {"output": [await anyio.to_thread.run_sync(_output, predictor, request, latent, config)]}


@router.post("/Gradient", include_in_schema=False)
@router.post("/ApplyJacobian", include_in_schema=False)
@router.post("/ApplyHessian", include_in_schema=False)
def derivatives(caller: Reader) -> None:
    raise HTTPException(501, "romserve's models offer Evaluate only")
