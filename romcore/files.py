"""Writing files so that a reader sees all of one or none of it, and versioning their formats."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from romcore.errors import FormatError


@contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """Yield a hidden path beside `target`, and move it into place if the block succeeds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def check_version(what: str, found: object, newest: int) -> None:
    """Refuse data whose format version this release does not know."""
    if not str(found).isdecimal():
        raise FormatError(f"{what} is damaged: its format version is {found!r}")
    if int(str(found)) > newest:
        raise FormatError(
            f"{what} has format version {found}, and this romserve reads up to {newest}; "
            "upgrade romserve"
        )


def stamp(file: h5py.File, kind: str, version: int) -> None:
    """Mark an HDF5 file as a romserve file of the given kind."""
    file.attrs["format"] = f"romserve-{kind}"
    file.attrs["version"] = version


@contextmanager
def open_stamped(path: Path, kind: str, newest: int) -> Iterator[h5py.File]:
    """Open an HDF5 file marked by `stamp`, translating whatever is wrong with it."""
    if not path.is_file():
        raise FormatError(f"{path}: no such {kind} file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if text_attribute(file, "format") != f"romserve-{kind}":
                raise FormatError(
                    f"{path} is not a {kind} file: it lacks the attribute format='romserve-{kind}'"
                )
            check_version(str(path), file.attrs.get("version"), newest)
            yield file
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise FormatError(f"{path} is damaged or not a {kind} file: {cause}") from error


def text_attribute(node: h5py.HLObject, name: str, default: str = "") -> str:
    """A string attribute, whether it was stored with fixed or variable length."""
    value = node.attrs.get(name, default)
    return value.decode() if isinstance(value, bytes) else str(value)


def user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "romserve"
