"""An export's files as a folder, or as a zip that is streamed while it is made."""

import io
import shutil
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from romcore.errors import InputError
from romcore.io.export.openfoam import openfoam_files
from romcore.io.export.vtk import vtk_files

Files: TypeAlias = Iterable[tuple[str, bytes]]
EXPORTERS = {"vtk": vtk_files, "openfoam": openfoam_files}


def write_folder(folder: Path, files: Files) -> None:
    """Fill a new or empty folder. If that fails, nothing is left in it."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} is not an empty folder; name a new one, so that nothing is overwritten"
        )
    try:
        for name, content in files:
            if not (folder / name).resolve().is_relative_to(folder.resolve()):
                raise InputError(f"the export names the file {name!r}, which lies outside {folder}")
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


class Spool(io.RawIOBase):
    """A file that is only written to, and hands on what it has been given."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._parts.append(bytes(data))
        return len(self._parts[-1])

    def drain(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)


def zip_stream(files: Files) -> Iterator[bytes]:
    spool = Spool()
    with zipfile.ZipFile(spool, "w") as archive:
        for name, content in files:
            archive.writestr(name, content)
            yield spool.drain()
    yield spool.drain()
