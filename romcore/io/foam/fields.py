"""Values from a field file."""

from typing import Any

import numpy as np

from romcore.fv.mesh.polymesh import Patch, PolyMesh
from romcore.io.foam.dictionary import Dictionary
from romcore.kernels.arrays import Floats

CONSTRAINTS = ("symmetry", "symmetryPlane", "wedge")
_TAILS = {"Scalar": (), "Vector": (3,), "SymmTensor": (6,), "Tensor": (9,)}


def field_tail(header: Dictionary) -> tuple[int, ...] | None:
    """The shape of one value of a field in cells. None for any other file."""
    kind = header.word("class", "")
    return _TAILS.get(kind[3:-5]) if kind.startswith("vol") and kind.endswith("Field") else None


def field_values(section: Dictionary, keyword: str, size: int, tail: tuple[int, ...]) -> Floats:
    """An entry such as `uniform 1` or `nonuniform List<vector> ...`, as (size, *tail)."""
    entry = section.values(keyword)
    uniform = not (isinstance(entry[0], str) and entry[0] == "nonuniform")
    if size == 0:
        return np.empty((0, *tail))
    try:
        last: Any = entry[-1]
        values = last if isinstance(last, np.ndarray) else np.array(last, dtype=np.float64)
    except (ValueError, TypeError):
        raise section.error(f"{keyword!r} should hold numbers") from None
    expected = tail if uniform else (size, *tail)
    if values.shape != expected:
        raise section.error(f"{keyword!r} has shape {values.shape}, but the mesh needs {expected}")
    return np.broadcast_to(values, (size, *tail))


def face_values(
    entries: Dictionary, mesh: PolyMesh, groups: dict[str, list[str]], *, is_flux: bool
) -> Floats:
    """(faces,): a flux, or a cell field on the boundary, where it defaults to the cell's."""
    size = len(mesh.neighbour) if is_flux else mesh.n_cells
    inside = field_values(entries, "internalField", size, ())
    values = np.pad(inside, (0, len(mesh.owner) - size)) if is_flux else inside[mesh.owner]
    for patch in mesh.patches:
        swirls = is_flux and patch.type == "wedge"
        if (swirls or patch.type not in ("empty", *CONSTRAINTS)) and patch.size:
            section = patch_section(entries, patch, groups[patch.name])
            if "value" in section:
                values[patch.faces] = field_values(section, "value", patch.size, ())
    if not np.isfinite(values).all():
        raise entries.error("it holds NaN or infinity; the run diverged")
    return values


def patch_section(field: Dictionary, patch: Patch, groups: list[str]) -> Dictionary:
    """A patch's entry: by its name, else by one of its groups, else by a pattern."""
    boundary = field.section("boundaryField")
    for key in (patch.name, *(key for key in reversed(boundary.entries) if key in groups)):
        if key in boundary.entries:
            return boundary.section(key)
    return boundary.section(patch.name)
