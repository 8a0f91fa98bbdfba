"""Sending and fetching files without holding them in memory."""

import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from romclient.errors import UnavailableError
from romclient.transport import Transport


class Upload:
    """A file as a request's body, read anew for each try."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __iter__(self) -> Iterator[bytes]:
        with self._path.open("rb") as file:
            yield from iter(lambda: file.read(2**20), b"")


def download(transport: Transport, route: str, target: Path, query: dict[str, Any]) -> None:
    """`target` appears only when all of it has come."""
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    patience = transport.patience()
    try:
        while True:
            try:
                with (
                    transport.once("GET", route, params=query) as response,
                    partial.open("wb") as file,
                ):
                    file.writelines(response.iter_bytes())
                partial.replace(target)
                return
            except UnavailableError as error:
                patience.wait_or_raise(error)
    finally:
        partial.unlink(missing_ok=True)
