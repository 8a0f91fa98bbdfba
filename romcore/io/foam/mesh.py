"""Reading the files of a polyMesh folder."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from romcore.fv.mesh.polymesh import Patch, PolyMesh
from romcore.io.foam.dictionary import Dictionary
from romcore.io.foam.parser import FoamFile
from romcore.io.foam.scanner import Scanner
from romcore.kernels.arrays import Ints

Opener = Callable[[str], FoamFile]  # from a file's name within polyMesh


def read_polymesh(open_file: Opener) -> tuple[PolyMesh, dict[str, list[str]]]:
    """The mesh, and the groups that each patch is in."""
    offsets, face_points = _faces(open_file("faces"))
    n_faces = len(offsets) - 1
    neighbour = read_labels(open_file("neighbour"), n_faces)
    boundary = open_file("boundary").named_dictionaries()
    sections = {name: boundary.section(name) for name in boundary.entries}
    points = open_file("points").scanner
    mesh = PolyMesh(
        points=_backed(points, "vector", len(face_points)).astype(np.float64),
        face_offsets=offsets,
        face_points=face_points,
        owner=read_labels(open_file("owner"), n_faces),
        neighbour=neighbour[neighbour != -1],  # old meshes pad the boundary faces with -1
        patches=tuple(_patch(name, section) for name, section in sections.items()),
    )
    groups = {name: _groups(section) for name, section in sections.items()}
    return mesh.checked(points.path.parent), groups


def read_labels(file: FoamFile, most: int) -> Ints:
    return _backed(file.scanner, "label", most).astype(np.int64)


def _backed(scanner: Scanner, kind: str, most: int) -> NDArray[Any]:
    """A list that is safe to copy: N{value} may claim any length."""
    values = scanner.numbers(kind)
    if len(values) > max(most, len(scanner.data)):
        scanner.fail(f"a list claims {len(values)} entries, but the mesh has room for {most}")
    return values


def _faces(file: FoamFile) -> tuple[Ints, Ints]:
    scanner = file.scanner
    if file.header.word("class", "") == "faceCompactList":
        return read_labels(file, 0), read_labels(file, 0)
    count = scanner.count()
    if scanner.binary:
        scanner.expect("(")
        faces = [read_labels(file, 0) for _ in range(count)]
        return np.cumsum([0, *map(len, faces)]), np.concatenate([np.empty(0, np.int64), *faces])
    stream = scanner.flattened(nested=True, whole=True)  # each face's size, then its points
    numbers, starts, position = stream.tolist(), [], 0
    while position < len(numbers) and numbers[position] > 0:
        starts.append(position)
        position += numbers[position] + 1
    if position != len(numbers) or len(starts) != count:
        scanner.fail(f"expected {count} faces, each a count and that many points")
    sizes = np.array(starts, dtype=np.int64)
    return np.concatenate([[0], np.cumsum(stream[sizes])]), np.delete(stream, sizes)


def _patch(name: str, section: Dictionary) -> Patch:
    start, size = section.number("startFace"), section.number("nFaces")
    if not (0 <= start < 2**53 and 0 <= size < 2**53):
        raise section.error("startFace and nFaces must be counts")
    patch_type = section.word("type")
    twin = section.word("neighbourPatch", "") if patch_type == "cyclic" else ""
    return Patch(name, patch_type, int(start), int(size), twin)


def _groups(section: Dictionary) -> list[str]:
    listed = section.values("inGroups")[-1] if "inGroups" in section else []
    return [*(map(str, listed) if isinstance(listed, list) else []), section.word("type")]
