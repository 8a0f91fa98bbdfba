"""Work on arrays that need not fit in memory."""

import os
import tempfile
from math import prod
from pathlib import Path

import numpy as np

from romcore.kernels.arrays import Floats

BLOCK_BYTES, HELD_BYTES = 96 * 2**20, 256 * 2**20


def blocks(count: int, size: float) -> list[slice]:
    """Of `count` things, each of `size` bytes."""
    most = max(1, int(BLOCK_BYTES // max(1, size)))
    return [slice(first, min(first + most, count)) for first in range(0, count, most)]


def scratch(folder: Path, *shape: int) -> Floats:
    """Zeros in single precision. A large array lies in a file, which goes when the array does."""
    if (size := 4 * prod(shape)) <= HELD_BYTES:
        return np.zeros(shape, np.float32)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as file:
        os.posix_fallocate(file.fileno(), 0, size)  # else a full disk would end the process
        return np.asarray(np.memmap(file, np.float32, "r+", shape=shape))
