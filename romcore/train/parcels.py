"""Work that one rank hands to the others through a folder that all of them see.

Large arrays lie in files, which a rank maps. It then holds only the parts that it reads.
"""

import io
import mmap
import pickle
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from romcore.progress import Progress, silent

_LARGE = 2**20  # bytes


class _Packer(pickle.Pickler):
    def __init__(self, target: IO[bytes], arrays: IO[bytes], progress: Progress) -> None:
        super().__init__(target, pickle.HIGHEST_PROTOCOL)
        self._arrays, self._progress = arrays, progress

    def reducer_override(self, value: Any) -> Any:
        """Progress is rank 0's to show, and each rank has its own caches."""
        if value is self._progress and value is not silent:
            return _same, (silent,)
        if isinstance(value, threading.local):
            return threading.local, ()
        if not isinstance(value, np.ndarray) or value.nbytes < _LARGE:
            return NotImplemented
        whole: Any = value
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        if (
            value.flags.c_contiguous and isinstance(whole, np.memmap) and whole.mode == "r"
        ):  # a stage's
            offset = whole.offset + value.ctypes.data - whole.ctypes.data
            return _mapped, (whole.filename, value.dtype, "r", offset, value.shape)
        offset = self._arrays.seek(-self._arrays.tell() % mmap.PAGESIZE, io.SEEK_CUR)
        is_turned = value.flags.f_contiguous and not value.flags.c_contiguous
        self._arrays.write(np.ascontiguousarray(value.T if is_turned else value).data)
        layout = value.dtype, "c", offset, value.shape, "F" if is_turned else "C"
        return _mapped, (self._arrays.name, *layout)


def _same(value: Any) -> Any:
    return value


def _mapped(*arguments: Any) -> Any:
    return np.asarray(np.memmap(*arguments))


@contextmanager
def packed(work: object, folder: Path, progress: Progress) -> Iterator[bytes]:
    """For `pickle.loads` on another rank, while this lasts."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=folder.resolve(), suffix=".parcel") as arrays:
        _Packer(target := io.BytesIO(), arrays, progress).dump(work)
        arrays.flush()
        yield target.getvalue()
