"""A case whole or in one decomposition, and a time folder in it."""

import math
from dataclasses import dataclass
from functools import cached_property

from romcore.fv.mesh.polymesh import PolyMesh
from romcore.io.foam.decomposed import Part, Placement, merge_meshes, place

_STAND_INS = {"p": "p_rgh"}  # a buoyant solver needs no p to start from


class Layout:
    """The case whole, or in one decomposition."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts, first = parts, parts[0]
        names: dict[float, str] = {}
        for name in sorted({path.name for path in first.listing() if path.is_dir()}, reverse=True):
            if (time := _time(name)) is not None and (time not in names or self.file(name, "U")):
                names[time] = name
        self.names = dict(sorted(names.items()))
        self.meshed = [t for t, name in self.names.items() if first.find(f"{name}/polyMesh/points")]
        self._instances = ["constant", *(self.names[time] for time in self.meshed)]
        self.has_mesh = any(first.find(f"{name}/polyMesh/faces") for name in self._instances)

    def file(self, folder: str, field: str) -> str | None:
        """The field's file, if every part has it."""
        names = (f"{folder}/{name}" for name in (field, _STAND_INS.get(field, field)))
        return next((name for name in names if all(part.find(name) for part in self.parts)), None)

    @cached_property
    def placements(self) -> list[Placement]:
        return [place(part, self._instances, len(self.parts)) for part in self.parts]

    @cached_property
    def mesh(self) -> PolyMesh:
        return merge_meshes(self.placements)


@dataclass(frozen=True)
class Folder:
    layout: Layout
    name: str

    def has(self, field: str) -> bool:
        return self.layout.file(self.name, field) is not None


def _time(name: str) -> float | None:
    """`0.orig` stands in for a missing `0`."""
    try:
        time = 0.0 if name == "0.orig" else float(name.replace("_", "?"))
    except ValueError:
        return None
    return time if math.isfinite(time) else None
