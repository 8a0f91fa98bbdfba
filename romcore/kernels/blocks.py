"""Work on arrays that need not fit in memory."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

BLOCK_BYTES, HELD_BYTES = 96 * 2**20, 16 * 2**20
_spill: ContextVar[Path | None] = ContextVar("spill", default=None)


def blocks(count: int, size: float) -> list[slice]:
    """Of `count` things, each of `size` bytes."""
    most = max(1, int(BLOCK_BYTES // max(1, size)))
    return [slice(first, min(first + most, count)) for first in range(0, count, most)]


def scratch(*shape: int, dtype: Any = np.float32) -> Any:
    """Zeros. Within `spilling`, a large array lies in a file, which goes when the array does."""
    size, folder = np.dtype(dtype).itemsize * prod(shape), _spill.get()
    if folder is None or size <= HELD_BYTES:
        return np.zeros(shape, dtype)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as file:
        os.posix_fallocate(file.fileno(), 0, size)  # else a full disk would end the process
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))


@contextmanager
def spilling(folder: Path) -> Iterator[None]:
    token = _spill.set(folder)
    try:
        yield
    finally:
        _spill.reset(token)
