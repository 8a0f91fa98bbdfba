"""HTTP with retries."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import httpx

from romclient.errors import RequestError, UnavailableError, from_response


class Patience:
    """Waits between tries, ever longer, until failures have lasted too long."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.reset()

    def reset(self) -> None:
        self._deadline: float | None = None
        self._pause = 0.05

    def wait_or_raise(self, error: UnavailableError) -> None:
        self._deadline = self._deadline or time.monotonic() + self._seconds
        if time.monotonic() + self._pause > self._deadline:
            raise error
        time.sleep(self._pause)
        self._pause = min(2 * self._pause, 2.0)


class Transport:
    def __init__(self, url: str, key: str | None, retry_seconds: float) -> None:
        if not url.startswith(("http://", "https://")):
            raise RequestError(
                f"{url!r} is not a server's URL; it must start with http:// or https://"
            )
        headers = {"Authorization": f"Bearer {key.strip()}"} if key else {}
        # A stream is silent while its job waits in the queue, so reading has a long limit.
        timeout = httpx.Timeout(30, connect=5, read=300)
        try:
            self.http = httpx.Client(base_url=url, headers=headers, timeout=timeout)
        except (httpx.InvalidURL, UnicodeError) as error:
            raise RequestError(f"the URL or the key is not valid: {error}") from None
        self.retry_seconds = retry_seconds
        self._reached = False

    @contextmanager
    def once(self, method: str, path: str, **options: Any) -> Iterator[httpx.Response]:
        """One try, with the body left to the caller to read."""
        if "params" in options:
            options["params"] = {k: v for k, v in options["params"].items() if v is not None}
        try:
            with self.http.stream(method, path, **options) as response:
                self._reached = True
                if not response.is_success:
                    response.read()
                    raise from_response(response)
                yield response
        except httpx.TransportError as error:
            raise UnavailableError(
                f"the connection to {self.http.base_url} failed: {error}"
            ) from error

    def patience(self) -> Patience:
        """A server that has never answered is more likely mistyped than restarting."""
        return Patience(self.retry_seconds if self._reached else min(self.retry_seconds, 2))

    def call(self, method: str, path: str, **options: Any) -> httpx.Response:
        """Every call of the API can be repeated safely; a submission by its Idempotency-Key."""
        patience = self.patience()
        while True:
            try:
                with self.once(method, path, **options) as response:
                    response.read()
                    return response
            except UnavailableError as error:
                patience.wait_or_raise(error)


def encode(body: dict[str, Any]) -> bytes:
    """JSON that also takes NumPy values. NaN goes through, for the server to refuse by name."""
    given = {name: value for name, value in body.items() if value is not None}
    return json.dumps(
        given, default=lambda value: value.tolist() if hasattr(value, "tolist") else dict(value)
    ).encode()
