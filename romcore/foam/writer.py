"""Writing dictionaries, meshes and fields that OpenFOAM reads."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from romcore.arrays import Floats
from romcore.mesh.polymesh import PolyMesh


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "{\n" + _entries(value, "    ") + "}"
    if isinstance(value, list | tuple | np.ndarray):
        return "(" + " ".join(map(_value, value)) + ")"
    return str(value)


def _entries(entries: Mapping[str, Any], indent: str = "") -> str:
    return "".join(
        f"{indent}{keyword}\n{indent}{{\n{_entries(value, indent + '    ')}{indent}}}\n"
        if isinstance(value, Mapping)
        else f"{indent}{keyword} {_value(value)};\n"
        for keyword, value in entries.items()
    )


def _write(path: Path, foam_class: str, body: str) -> None:
    header = {"version": 2.0, "format": "ascii", "class": foam_class, "object": path.name}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(_entries({"FoamFile": header}) + "\n" + body)


def _list(items: list[Any]) -> str:
    return f"{len(items)}\n(\n" + "\n".join(map(_value, items)) + "\n)\n"


def write_dictionary(path: Path, entries: Mapping[str, Any]) -> None:
    _write(path, "dictionary", _entries(entries))


def uniform(value: Any) -> str:
    return f"uniform {_value(value)}"


def write_field(
    path: Path, dimensions: str, internal: Any, patches: Mapping[str, Mapping[str, Any]]
) -> None:
    """Write a field that starts from one scalar or vector everywhere."""
    entries = {"dimensions": dimensions, "internalField": uniform(internal)}
    foam_class = "volVectorField" if np.ndim(internal) else "volScalarField"
    _write(path, foam_class, _entries({**entries, "boundaryField": patches}))


def write_points(case: Path, points: Floats) -> None:
    _write(case / "constant/polyMesh/points", "vectorField", _list(points.tolist()))


def write_polymesh(case: Path, mesh: PolyMesh) -> None:
    folder = case / "constant/polyMesh"
    write_points(case, mesh.points)
    faces = np.split(mesh.face_points, mesh.face_offsets[1:-1])
    _write(folder / "faces", "faceList", _list([f"{len(f)}{_value(f.tolist())}" for f in faces]))
    _write(folder / "owner", "labelList", _list(mesh.owner.tolist()))
    _write(folder / "neighbour", "labelList", _list(mesh.neighbour.tolist()))
    patches = {
        patch.name: {"type": patch.type, "nFaces": patch.size, "startFace": patch.start}
        | ({"neighbourPatch": patch.twin} if patch.twin else {})
        for patch in mesh.patches
    }
    _write(folder / "boundary", "polyBoundaryMesh", f"{len(patches)}\n(\n{_entries(patches)})\n")
