"""Writing dictionaries, meshes and fields that OpenFOAM reads."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from romcore.fv.mesh.polymesh import PolyMesh

_KINDS = {(): "scalar", (3,): "vector", (6,): "symmTensor", (9,): "tensor"}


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
        else f"{indent}{keyword} {_closed(_value(value))}\n"
        for keyword, value in entries.items()
    )


def _closed(text: str) -> str:
    return text if text.endswith("}") else f"{text};"


def _file(name: str, foam_class: str, body: str) -> str:
    header = {"version": 2.0, "format": "ascii", "class": foam_class, "object": name}
    return _entries({"FoamFile": header}) + "\n" + body


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def _numbers(values: NDArray[Any]) -> str:
    number = {"f4": "%.9g", "f8": "%r"}.get(values.dtype.str[1:], "%d")
    line = f"({' '.join([number] * values.shape[1])})\n" if values.ndim == 2 else f"{number}\n"
    return f"{len(values)}\n(\n{line * len(values) % tuple(values.ravel().tolist())})\n"


def write_dictionary(path: Path, entries: Mapping[str, Any]) -> None:
    _write(path, _file(path.name, "dictionary", _entries(entries)))


def write_gravity(case: Path, value: Any) -> None:
    entries = _entries({"dimensions": "[0 1 -2 0 0 0 0]", "value": value})
    _write(case / "constant/g", _file("g", "uniformDimensionedVectorField", entries))


def uniform(value: Any) -> str:
    return f"uniform {_value(value)}"


def nonuniform(values: NDArray[Any]) -> str:
    return f"nonuniform List<{_KINDS[values.shape[1:]]}> {_numbers(values)}"


def field_text(
    name: str, dimensions: str, internal: str, patches: Mapping[str, Any], tail: tuple[int, ...]
) -> str:
    entries = {"dimensions": dimensions, "internalField": internal, "boundaryField": patches}
    kind = _KINDS[tail]
    return _file(name, f"vol{kind[0].upper()}{kind[1:]}Field", _entries(entries))


def write_field(path: Path, dimensions: str, value: Any, patches: Mapping[str, Any]) -> None:
    """Write a field that starts from one scalar or vector everywhere."""
    _write(path, field_text(path.name, dimensions, uniform(value), patches, np.shape(value)))


def polymesh_files(
    mesh: PolyMesh, more: Mapping[str, Mapping[str, str]] | None = None
) -> Iterator[tuple[str, str]]:
    """`more` has further entries for the patches."""
    yield "points", _file("points", "vectorField", _numbers(mesh.points))
    sizes = np.diff(mesh.face_offsets).tolist()  # ParaView reads a compact list only in binary
    lines = "".join(f"{size}({' '.join(['%d'] * size)})\n" for size in sizes)
    faces = lines % tuple(mesh.face_points.tolist())
    yield "faces", _file("faces", "faceList", f"{len(sizes)}\n(\n{faces})\n")
    yield "owner", _file("owner", "labelList", _numbers(mesh.owner))
    yield "neighbour", _file("neighbour", "labelList", _numbers(mesh.neighbour))
    patches = {
        patch.name: {"type": patch.type, "nFaces": patch.size, "startFace": patch.start}
        | ({"neighbourPatch": patch.twin} if patch.twin else {})
        | dict((more or {}).get(patch.name, {}))
        for patch in mesh.patches
    }
    yield (
        "boundary",
        _file("boundary", "polyBoundaryMesh", f"{len(patches)}\n(\n{_entries(patches)})\n"),
    )


def zones_text(file: str, zones: Mapping[str, NDArray[Any]]) -> str:
    """Faces count from 1, and are negative if flipped."""
    kind, entries = file.removesuffix("Zones"), {}
    for name, labels in zones.items():
        own = np.abs(labels) - (kind == "face")
        entries[name] = {"type": f"{kind}Zone", f"{kind}Labels": f"List<label> {_numbers(own)}"}
        if kind == "face":
            entries[name]["flipMap"] = f"List<bool> {_numbers(1 * (labels < 0))}"
    return _file(file, "regIOobject", f"{len(entries)}\n(\n{_entries(entries)})\n")


def write_polymesh(case: Path, mesh: PolyMesh) -> None:
    for name, text in polymesh_files(mesh):
        _write(case / "constant/polyMesh" / name, text)
