"""One copy of what several cases have in common, so that memory does not grow with their number."""

import hashlib
from collections.abc import Hashable
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from romcore.fv.mesh.polymesh import PolyMesh

_PARTS = ("points", "face_offsets", "face_points", "owner", "neighbour")
_alive: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()


def shared(array: NDArray[Any]) -> NDArray[Any]:
    """Nothing may change it from then on."""
    array = np.ascontiguousarray(array)
    array.flags.writeable = False
    key = array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()
    return _alive.setdefault(key, array)


def shared_mesh(mesh: PolyMesh) -> PolyMesh:
    """Equal meshes then share their geometry too."""
    parts: dict[str, Any] = {name: shared(getattr(mesh, name)) for name in _PARTS}
    return _alive.setdefault((mesh.patches, *map(id, parts.values())), replace(mesh, **parts))
