"""Work that one rank hands to the others through a folder that all of them see.

Large arrays lie in files, which a rank maps. It then holds only the parts that it reads.
"""

import io
import mmap
import pickle
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, Any
from weakref import WeakKeyDictionary

import numpy as np

from romcore.fv.mesh.polymesh import PolyMesh
from romcore.progress import Progress, silent
from romcore.resources import release_memory

_LARGE = 2**20  # bytes


class Parcels:
    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._meshes: WeakKeyDictionary[PolyMesh, tuple[int, Path]] = WeakKeyDictionary()

    @contextmanager
    def packed(self, work: object, progress: Progress) -> Iterator[Path]:
        """For `unpacked` on another rank, while this lasts."""
        path = self.write(work, progress)
        try:
            yield path
        finally:
            _remove(path)

    def of_mesh(self, mesh: PolyMesh) -> Path:
        """Most work carries the same one. It is written again only when more is known of it."""
        if self._meshes.get(mesh, (0,))[0] != len(vars(mesh)):
            self._meshes[mesh] = len(vars(mesh)), self.write(mesh, silent)
        return self._meshes[mesh][1]

    def write(self, content: object, progress: Progress) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / f"{uuid.uuid4().hex}.parcel"
        with path.open("wb") as target, path.with_suffix(".arrays").open("wb") as arrays:
            _Packer(target, arrays, progress, self, content).dump(content)
        return path


def answer(parcel: Path, *items: Any) -> Path:
    """Do a parcel's work. The result goes back in a file, for `collected`.

    As a message it would move only while both ranks poll, and one that waits is mostly asleep.
    """
    return Parcels(parcel.parent).write(unpacked(parcel)(*items), silent)


def collected(path: Path) -> Any:
    result = _read(path)
    _remove(path)
    return result


def _remove(path: Path) -> None:
    """What was mapped of it stays until it is dropped."""
    for own in (path, path.with_suffix(".arrays")):
        own.unlink(missing_ok=True)


@lru_cache(maxsize=1)
def unpacked(path: Path) -> Any:
    release_memory()
    return _read(path)


@lru_cache(maxsize=4)
def _mesh(path: Path) -> Any:
    return _read(path)


def _read(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


class _Packer(pickle.Pickler):
    def __init__(
        self, target: IO[bytes], arrays: IO[bytes], progress: Progress, parcels: Parcels, top: Any
    ) -> None:
        super().__init__(target, pickle.HIGHEST_PROTOCOL)
        self._arrays, self._progress, self._parcels, self._top = arrays, progress, parcels, top

    def reducer_override(self, value: Any) -> Any:
        """Progress is rank 0's to show, and each rank has its own caches."""
        if value is self._progress and value is not silent:
            return _same, (silent,)
        if isinstance(value, threading.local):
            return threading.local, ()
        if isinstance(value, PolyMesh) and value is not self._top:
            return _mesh, (self._parcels.of_mesh(value),)
        if not isinstance(value, np.ndarray) or value.nbytes < _LARGE:
            return NotImplemented
        whole: Any = value
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        if value.flags.c_contiguous and isinstance(whole, np.memmap) and whole.mode == "r":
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
