"""A case's own wording of its boundaries and zones, which an export gives back to OpenFOAM."""

from dataclasses import dataclass, field
from typing import TypeAlias

from romcore.kernels.arrays import Floats, Ints

NUMBER = "\x1f"  # stands for one in a text


@dataclass(frozen=True, eq=False)
class Wording:
    """One keyword's entry, apart from its numbers."""

    text: str  # empty for a value on each face
    numbers: Floats  # (count,); for such values (faces or 1, components)


Entries: TypeAlias = dict[str, Wording]


@dataclass(frozen=True, eq=False)
class Originals:
    dimensions: dict[str, str]  # by field
    conditions: dict[str, dict[str, Entries]]  # by field and patch; not those that hold code
    patches: dict[str, Entries]  # what the mesh's boundary file has beside types and sizes
    # By file, such as cellZones, and by name. Faces count from 1, and are negative if flipped.
    zones: dict[str, dict[str, Ints]] = field(default_factory=dict)
