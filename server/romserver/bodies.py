"""JSON bodies: measured before anything is built from them, and parsed off the event loop."""

import json
from collections.abc import Callable, Coroutine
from typing import Any

import anyio
import orjson
from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.exceptions import HTTPException

# A parser holds the interpreter until it is done, so these bound how long other requests wait.
MAX_VALUES, MAX_LISTS, MAX_KEYS = 6_000_000, 1_500_000, 1_000_000
_MOST_OF_ONE = 1000  # keys in one object
_PARSING = anyio.CapacityLimiter(1)


def parse_body(body: bytes) -> Any:
    counts = {
        "values": (body.count(b","), MAX_VALUES),
        "lists and objects": (body.count(b"[") + body.count(b"{"), MAX_LISTS),
        "keys": (body.count(b":"), MAX_KEYS),
    }
    for what, (count, most) in counts.items():
        if count > most:
            raise HTTPException(413, f"the body holds {count} {what}, and the limit is {most}")
    try:
        document = orjson.loads(body)
    except orjson.JSONDecodeError:
        if len(body) > 2**22:
            raise
        try:
            document = json.loads(body)  # NaN is no JSON, but its refusal should name the field
        except RecursionError:
            raise HTTPException(422, "the body is nested too deeply") from None
    _check_objects(document, 4)
    return document


def _check_objects(node: Any, depth: int) -> None:
    if isinstance(node, dict) and depth:
        if len(node) > _MOST_OF_ONE:
            raise HTTPException(413, f"an object has {len(node)} keys; the limit is {_MOST_OF_ONE}")
        for child in node.values():
            _check_objects(child, depth - 1)


class _Measured(Request):
    async def json(self) -> Any:
        body = await self.body()
        if len(body) < 2**16:
            return parse_body(body)
        return await anyio.to_thread.run_sync(parse_body, body, limiter=_PARSING)


class JsonRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def measured(request: Request) -> Response:
            return await handler(_Measured(request.scope, request.receive))

        return measured
