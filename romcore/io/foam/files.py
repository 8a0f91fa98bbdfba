"""Finding a case's files, and reading their bytes."""

import codecs
import gzip
import zlib
from pathlib import Path

from romcore.errors import FormatError

MAX_BYTES, MAX_DICTIONARY_BYTES = 2**33, 2**25
_CHUNK = 2**22
_ROOTS = {"$FOAM_CASE": "", "${FOAM_CASE}": "", "<case>": ""}
_ROOTS |= {"<system>": "system", "<constant>": "constant"}


def locate(path: Path) -> Path | None:
    """The file that stands for `path`: itself, its gzip, or its .orig."""
    names = (path.name + suffix for suffix in ("", ".gz", ".orig", ".orig.gz"))
    return next((found for name in names if (found := path.parent / name).is_file()), None)


def named_path(name: str, case: Path, folder: Path) -> Path:
    """The file that a dictionary names. Unless it starts at the case, it starts in `folder`."""
    if "\0" in name or len(name) > 250:
        raise FormatError(f"{case}: {name[:40]!r} is not the name of a file")
    head, _, tail = name.partition("/")
    return case / _ROOTS[head] / tail if head in _ROOTS else folder / name


def read_bytes(path: Path, most: int = MAX_BYTES) -> bytes:
    found = locate(path)
    if found is None:
        raise FormatError(f"{path}: no such file")
    try:
        data = found.read_bytes() if found.stat().st_size <= most else None
        if data is not None and data.startswith(b"\x1f\x8b"):
            data = _unpacked(found, most)
    except (OSError, EOFError, zlib.error) as error:
        raise FormatError(f"{found} is truncated or unreadable: {error}") from error
    if data is None:
        raise FormatError(f"{found} is larger than the limit of {most // 2**20} MB")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # from a Windows editor
        data = data.decode("utf-32" if data[2:4] == b"\0\0" else "utf-16", "replace").encode()
    return data


def read_head(path: Path) -> str:
    """The first lines, which hold the banner."""
    found = locate(path) or path
    try:
        with gzip.open(found) if found.suffix == ".gz" else found.open("rb") as file:
            return file.read(1000).decode(errors="replace")
    except (OSError, EOFError, zlib.error) as error:
        raise FormatError(f"{found} is truncated or unreadable: {error}") from error


def _unpacked(path: Path, most: int) -> bytes | None:
    chunks = []
    with gzip.open(path) as file:
        while chunk := file.read(_CHUNK):
            chunks.append(chunk)
            if file.tell() > most:
                return None
    return b"".join(chunks)
