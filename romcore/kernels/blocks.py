"""Work on arrays that need not fit in memory."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from romcore.resources import allow_many_files

BLOCK_BYTES, HELD_BYTES = 48 * 2**20, 16 * 2**20
_spill: ContextVar[Path | None] = ContextVar("spill", default=None)


def blocks(count: int, size: float) -> list[slice]:
    """Of `count` things, each of `size` bytes."""
    most = max(1, int(BLOCK_BYTES // max(1, size)))
    return [slice(first, min(first + most, count)) for first in range(0, count, most)]


def scratch(*shape: int, dtype: Any = np.float32) -> Any:
    """Zeros. Within `spilling`, a large array lies in a file, which goes when the array does."""
    folder = _spill.get()
    if folder is None or np.dtype(dtype).itemsize * prod(shape) <= HELD_BYTES:
        return np.zeros(shape, dtype)
    return _in_file(folder, shape, dtype)


def spilled(array: Any, among: int = 1) -> Any:
    """As `scratch`, for one that is made already and kept long. It is one `among` so many."""
    if (folder := _spill.get()) is None or 8 * among * array.nbytes <= HELD_BYTES:
        return array
    found = _in_file(folder, array.shape, array.dtype)
    found[:] = array
    return found


def joined(parts: Iterable[Any], count: int) -> Any:
    """Blocks of rows that add up to `count`. If they are several, in a `scratch` array."""
    found, done = None, 0
    for part in parts:
        if found is None:
            found = (
                part if len(part) == count else scratch(count, *part.shape[1:], dtype=part.dtype)
            )
        if found is not part:
            found[done : (done := done + len(part))] = part
    assert found is not None
    return found


def _in_file(folder: Path, shape: tuple[int, ...], dtype: Any) -> Any:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as file:
        # Else a full disk would end the process.
        os.posix_fallocate(file.fileno(), 0, np.dtype(dtype).itemsize * prod(shape))
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))


@contextmanager
def spilling(folder: Path) -> Iterator[None]:
    allow_many_files()  # each array keeps its own open
    token = _spill.set(folder)
    try:
        yield
    finally:
        _spill.reset(token)
