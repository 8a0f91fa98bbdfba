"""One copy of what several cases have in common, so that memory does not grow with their number."""

import hashlib
from collections.abc import Hashable
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from romcore.fv.mesh.polymesh import PolyMesh
from romcore.kernels.blocks import spilled

_PARTS = ("points", "face_offsets", "face_points", "owner", "neighbour")
_alive: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()


def shared(array: NDArray[Any], among: int = 1) -> NDArray[Any]:
    """Nothing may change it from then on. It is one `among` so many processors' arrays."""
    array = np.ascontiguousarray(array)
    key = array.dtype.str, array.shape, hashlib.sha256(array.reshape(-1).data).digest()
    if (found := _alive.get(key)) is None:
        _alive[key] = found = spilled(array, among)
        found.flags.writeable = False
    return np.asarray(found)


def shared_mesh(mesh: PolyMesh, among: int = 1) -> PolyMesh:
    """Equal meshes then share their geometry too."""
    parts: dict[str, Any] = {name: shared(getattr(mesh, name), among) for name in _PARTS}
    return _alive.setdefault((mesh.patches, *map(id, parts.values())), replace(mesh, **parts))
