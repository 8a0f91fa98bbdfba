"""Errors as RFC 9457 problem documents."""

import json
import math
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from redis import RedisError
from starlette.exceptions import HTTPException

from romcore.errors import InputError, NotFoundError, RomserveError
from romcore.io.inputs.schemas import first_problem
from romworker.logs import log
from romworker.store import QueueFullError

MEDIA_TYPE = "application/problem+json"
HANDLED = (RomserveError, RedisError, HTTPException, RequestValidationError, OSError)


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    field: str | None = None
    value: Any = None
    allowed: Any = None


def _printable(value: Any, depth: int = 0) -> Any:
    """What a user sent, cut down to what JSON can hold and a reader can take in."""
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, list | tuple) and depth < 3:
        return [_printable(item, depth + 1) for item in value[:100]]
    if isinstance(value, dict) and depth < 3:
        return {
            str(key)[:200]: _printable(item, depth + 1) for key, item in list(value.items())[:100]
        }
    return value if value is None or isinstance(value, int) else str(value)[:200]


def describe(error: Exception) -> tuple[dict[str, Any], dict[str, str]]:
    """The problem document for an error, and the headers that go with it."""
    if isinstance(error, RequestValidationError):
        problems = [
            problem | {"loc": problem["loc"][1:] or problem["loc"]} for problem in error.errors()
        ]
        if problems[0]["type"] == "json_invalid":
            error = InputError(
                f"the body is not valid JSON: {problems[0]['ctx']['error']}", field="body"
            )
        elif isinstance(problems[0]["input"], bytes):
            error = InputError(
                "the body must be JSON, sent with Content-Type: application/json", field="body"
            )
        else:
            error = first_problem(problems)
    details: dict[str, Any] = {}
    headers: dict[str, str] = {}
    if isinstance(error, HTTPException):
        status, detail, headers = error.status_code, str(error.detail), dict(error.headers or {})
    elif isinstance(error, InputError):
        status, detail = 404 if isinstance(error, NotFoundError) else 422, str(error)
        details = {"field": error.field or None, "value": error.value, "allowed": error.allowed}
    elif isinstance(error, QueueFullError):
        status, detail = 429, str(error)
    else:  # Redis, the registry or the disk; the message may name paths, so it goes to the log
        log.warning("unavailable: %s", error)
        part = "the job store" if isinstance(error, RedisError) else "the registry or the disk"
        status, detail = 503, f"{part} failed; try again, and see the server's log if it lasts"
    if status in (429, 503):
        headers.setdefault("Retry-After", "1")
    document = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": detail[:2000],
    }
    return document | {
        name: _printable(value) for name, value in details.items() if value is not None
    }, headers


def problem_response(error: Exception) -> Response:
    document, headers = describe(error)
    return Response(json.dumps(document), document["status"], headers, MEDIA_TYPE)


def install_handlers(app: FastAPI) -> None:
    async def handle(request: Request, error: Exception) -> Response:
        return problem_response(error)

    for kind in HANDLED:
        app.add_exception_handler(kind, handle)
