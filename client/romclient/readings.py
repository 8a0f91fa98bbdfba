"""A file or a folder of readings, as the text that a server reads them from."""

import re
from pathlib import Path
from typing import Any

from romclient.errors import RequestError

_MOST_BYTES, _DICTIONARY_BYTES = 32 * 2**20, 100_000


def sent_files(given: Path) -> dict[str, Any]:
    """`files` and `dictionaries` of a calibration (docs/inverse.md)."""
    files = {}
    for path in sorted(given.rglob("[!.]*")) if given.is_dir() else [given]:
        if path != given and path.is_file() and re.fullmatch(r"\d[\d.e+-]*", path.parent.name):
            with path.open("rb") as file:
                if not file.read(8).startswith((b"# Probe", b"# Force", b"# Moment")):
                    files[path.parent.parent.as_posix()] = ""
                    continue
        if not path.is_dir():
            files[path.as_posix()] = _text(path) or "\n"
    above = (own for own in (given.absolute() / "_").parents if own.name == "postProcessing")
    found = (
        path for own in above for path in sorted(own.parent.glob("system/*")) if path.is_file()
    )
    small = (
        path for path in found if path.stat().st_size < _DICTIONARY_BYTES and path.suffix != ".orig"
    )
    return {"files": files, "dictionaries": [t for t in map(_text, small) if "patches" in t][:64]}


def _text(path: Path) -> str:
    if path.stat().st_size > _MOST_BYTES:
        raise RequestError(f"{path} is larger than the limit of {_MOST_BYTES // 2**20} MB")
    data = path.read_bytes()
    if b"\0" in data[:4]:
        marked = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return data.decode(
            "utf-16" if marked else "utf-16-le" if data[0] else "utf-16-be", "replace"
        )
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
