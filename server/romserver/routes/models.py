"""/v1/models"""

import json
import tempfile
from pathlib import Path
from typing import Annotated, Any

import anyio
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import FileResponse

from romcore.errors import FormatError, InputError
from romcore.io.bundle.file import load_bundle
from romcore.io.inputs.schemas import parse
from romcore.predict import request as requests
from romserver.encoding import json_response
from romserver.routes.common import Publisher, Reader, TheService, ViewNames
from romserver.views import mesh_document, view_document

router = APIRouter(prefix="/v1/models", tags=["models"])
_LISTED = (
    "name",
    "version",
    "digest",
    "published",
    "physics",
    "parameters",
    "fields",
    "cells",
    "errors",
    "warnings",
)
_BYTES = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


@router.get("")
def list_models(service: TheService, caller: Reader) -> dict[str, list[dict[str, Any]]]:
    """The latest version of each model."""
    records = map(service.registry.resolve, service.registry.names())
    return {"models": [{key: record.get(key) for key in _LISTED} for record in records]}


@router.get("/{model}")
def describe_model(model: str, service: TheService, caller: Reader) -> dict[str, Any]:
    """Parameters and their ranges, fields, default options, measured errors and provenance."""
    record = service.registry.resolve(model)
    return record | {"versions": service.registry.versions(record["name"])}


@router.get("/{model}/versions")
def list_versions(
    model: str, service: TheService, caller: Reader
) -> dict[str, list[dict[str, Any]]]:
    """Oldest first, each with its aliases and whether it is retired."""
    return {"versions": service.registry.history(model)}


@router.post("/{model}/retire")
def retire_version(
    model: str, service: TheService, caller: Publisher, undo: bool = False
) -> dict[str, Any]:
    """`name@version` then takes no new jobs, while stored results stay readable."""
    return service.registry.retire(model, undo=undo)


@router.post("/{model}/aliases/{alias}")
def alias_version(model: str, alias: str, service: TheService, caller: Publisher) -> dict[str, Any]:
    """`name@alias` then stands for this version."""
    return service.registry.alias(model, alias)


@router.get("/{model}/mesh")
def model_mesh(
    model: str,
    service: TheService,
    caller: Reader,
    view: ViewNames,
    parameters: Annotated[str, Query(description="A JSON object, for a mesh that moves.")] = "{}",
) -> Response:
    """The whole mesh, or the polygons of some views of it."""
    predictor, _ = service.model(model)
    try:
        given = dict(json.loads(parameters))
    except (ValueError, TypeError, RecursionError):
        raise InputError(
            "parameters must be a JSON object", field="parameters", value=parameters
        ) from None
    first = predictor.model.named(predictor.model.interpolant.nodes[0])
    request = requests.check_request(
        predictor.model, parse(requests.Query, {"parameters": first | given})
    )
    if not view:
        return json_response(mesh_document(predictor.model.problem.mesh_at(request.blend)))
    views = service.views.get(predictor.digest, request, view)
    return json_response(
        {"views": [view_document(*pair) for pair in zip(view, views, strict=True)]}
    )


@router.get("/{model}/suggestions")
def suggest_runs(
    model: str, service: TheService, caller: Reader, count: Annotated[int, Query(ge=1, le=64)] = 5
) -> dict[str, list[dict[str, Any]]]:
    """The next runs to make, best first, each with what it should take off the worst error."""
    return {"suggestions": service.suggestions(model, count)}


@router.get("/{model}/bundle", response_class=FileResponse, responses={200: {"content": _BYTES}})
def download_bundle(model: str, service: TheService, caller: Reader) -> FileResponse:
    record = service.registry.resolve(model)
    return FileResponse(
        service.registry.fetch(record["digest"]),
        media_type="application/octet-stream",
        filename=f"{record['name']}-{record['version']}.rom",
        headers={"Bundle-Digest": record["digest"]},
    )


@router.post(
    "", status_code=201, openapi_extra={"requestBody": {"required": True, "content": _BYTES}}
)
async def publish_bundle(
    request: Request, service: TheService, caller: Publisher
) -> dict[str, Any]:
    """The body is a bundle file. It is checked against its own digest before it is published."""
    service.settings.home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".upload-", dir=service.settings.home) as folder:
        path = Path(folder) / "bundle"
        async with await anyio.open_file(path, "wb") as file:
            async for chunk in request.stream():
                await file.write(chunk)
        try:
            await anyio.to_thread.run_sync(load_bundle, path)
        except FormatError as error:
            raise InputError(str(error).replace(str(path), "the upload"), field="body") from None
        return await anyio.to_thread.run_sync(service.registry.publish, path)
