"""What every request must pass before it reaches a route: origin, key and size."""

import base64
import ipaddress
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from romcore.errors import FormatError
from romserver.keys import ANYONE, Caller, Keys
from romserver.problems import problem_response
from romserver.routes.umbridge import CALLS
from romworker.settings import MEGABYTE, Settings

_UMBRIDGE = ("/umbridge/", *(f"/{name}" for name in CALLS))
_PRIVATE = ("/v1/", "/metrics", *_UMBRIDGE)


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings, exposed: bool) -> None:
        self.app, self.settings, self.keys = app, settings, Keys(settings.keys_path)
        self.needs_key = (
            exposed  # once set, it stays: revoking the last key must not open the server
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        headers = Headers(scope=scope)
        uploads = scope["path"] == "/v1/models"
        limit = (self.settings.max_bundle_mb if uploads else self.settings.max_body_mb) * MEGABYTE
        limit = min(limit, MEGABYTE) if scope["path"].startswith(_UMBRIDGE) else limit
        too_large = HTTPException(
            413, f"the body is larger than the limit of {limit // MEGABYTE} MB"
        )
        try:
            scope["caller"] = self._admit(scope["path"], headers)
            if int(headers.get("content-length") or 0) > limit:
                raise too_large
        except (HTTPException, FormatError) as error:
            return await problem_response(error)(scope, receive, send)
        received = 0

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise too_large
            return message

        return await self.app(scope, counted, send)

    def _admit(self, path: str, headers: Headers) -> Caller | None:
        self.needs_key = self.needs_key or bool(self.keys.entries())
        if not self.needs_key:
            self._check_origin(headers)
            return ANYONE
        if not path.startswith(_PRIVATE):
            return None
        if caller := self.keys.caller(_secret(headers.get("authorization", ""))):
            return caller
        detail = "this server needs a valid API key, sent as 'Authorization: Bearer KEY'"
        raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})

    def _check_origin(self, headers: Headers) -> None:
        """With no key, only these stop a web page from driving the server through a browser."""
        host, origin, name = headers.get("host", ""), headers.get("origin"), ""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
        if not (is_loopback(name) or name in self.settings.allowed_hosts):
            raise HTTPException(
                403, f"the host {host!r} is not allowed; see ROMSERVE_ALLOWED_HOSTS"
            )
        allowed = (None, f"http://{host}", f"https://{host}", *self.settings.cors_origins)
        if origin not in allowed and "*" not in allowed:
            raise HTTPException(
                403, f"the origin {origin!r} is not allowed; see ROMSERVE_CORS_ORIGINS"
            )


def _secret(authorization: str) -> str:
    """A bearer token, or a Basic password: UM-Bridge clients can send only what fits in a URL."""
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return base64.b64decode(credentials).decode().partition(":")[2]
    return credentials.strip() if scheme.lower() == "bearer" else ""
