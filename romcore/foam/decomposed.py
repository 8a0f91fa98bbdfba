"""The parts of a case: the case itself, or its processorN or collated processorsN folders."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from romcore.errors import FormatError
from romcore.foam.mesh import read_labels, read_polymesh
from romcore.foam.parser import FoamFile, locate
from romcore.kernels.arrays import Ints
from romcore.mesh.polymesh import Patch, PolyMesh, ragged_rows

MESH = "constant/polyMesh"


@dataclass(frozen=True)
class Part:
    """The files of one processor, or of a whole case."""

    case: Path
    folder: Path
    block: int | None = None  # its place within collated files

    def open(self, name: str) -> FoamFile:
        path = self.folder / name
        found = locate(path)
        if self.block is None or found is None:
            return FoamFile(path, case=self.case)
        blocks = _blocks(found, found.stat().st_mtime_ns)
        if self.block >= len(blocks):
            raise FormatError(f"{path} is truncated: it has no block for processor {self.block}")
        file = FoamFile(path, blocks[self.block], case=self.case)
        if not file.header.entries:  # only the first block has a header
            file.use_header(FoamFile(path, blocks[0]).header)
        return file


@lru_cache(maxsize=8)
def _blocks(path: Path, modified: int) -> list[bytes]:
    scanner, blocks = FoamFile(path).scanner, []
    while token := scanner.peek():
        if token.startswith("processor"):
            scanner.next()
        blocks.append(bytes(scanner.raw(scanner.count())))
    return blocks


def processor_parts(case: Path) -> list[Part]:
    """Empty if the case is not decomposed."""
    names = sorted(path.name for path in case.iterdir() if path.is_dir())
    for name in names:
        if (match := re.fullmatch(r"processors([0-9]{1,6})", name)) and int(match[1]):
            return [Part(case, case / name, block) for block in range(int(match[1]))]
    numbers = sorted(int(name[9:]) for name in names if re.fullmatch(r"processor[0-9]{1,6}", name))
    if numbers != list(range(len(numbers))):
        raise FormatError(f"{case} lacks processor{min(set(range(len(numbers))) - set(numbers))}")
    return [Part(case, case / f"processor{number}") for number in numbers]


@dataclass(frozen=True)
class Placement:
    """Where a part's cells and faces lie in the whole mesh."""

    part: Part
    mesh: PolyMesh
    groups: dict[str, list[str]]
    cells: Ints
    faces: Ints
    flipped: Ints  # nonzero where the part's face points the other way


def place(part: Part) -> Placement:
    mesh, groups = read_polymesh(lambda name: part.open(f"{MESH}/{name}"))
    cells = _addressing(part, "cell", mesh.n_cells)
    faces = _addressing(part, "face", len(mesh.owner))
    return Placement(part, mesh, groups, cells, np.abs(faces) - 1, 1 * (faces < 0))


def _addressing(part: Part, kind: str, size: int) -> Ints:
    name = f"{MESH}/{kind}ProcAddressing"
    if not locate(part.folder / name):
        raise FormatError(f"{part.folder / name} is missing; run reconstructParMesh to write it")
    labels = read_labels(part.open(name), size)
    if len(labels) != size:
        raise FormatError(f"{part.folder / name} has {len(labels)} entries for {size} {kind}s")
    return labels


def check_cover(labels: list[Ints], what: str, case: Path) -> int:
    """The number of things that the parts' labels name, if they leave none out."""
    distinct = np.unique(np.concatenate(labels))
    if distinct[0] != 0 or distinct[-1] != len(distinct) - 1:
        raise FormatError(f"{case}: the processors' {what} do not add up to one mesh")
    return len(distinct)


def merge_meshes(placements: list[Placement]) -> PolyMesh:
    """The mesh as it was before it was decomposed."""
    case = placements[0].part.case
    point_labels = [_addressing(p.part, "point", len(p.mesh.points)) for p in placements]
    points = np.empty((check_cover(point_labels, "points", case), 3))
    n_faces = check_cover([p.faces for p in placements], "faces", case)
    owner, neighbour = np.full((2, n_faces), -1)
    source, offsets, corners = np.zeros(n_faces, np.int64), [np.zeros(1, np.int64)], []
    names = np.full(n_faces, "", dtype=object)
    patches: dict[str, Patch] = {}
    for own, labels in zip(placements, point_labels, strict=True):
        mesh, kept, inner = own.mesh, own.flipped == 0, len(own.mesh.neighbour)
        points[labels] = mesh.points
        owner[own.faces[kept]] = own.cells[mesh.owner[kept]]
        neighbour[own.faces[~kept]] = own.cells[mesh.owner[~kept]]
        neighbour[own.faces[:inner]] = own.cells[mesh.neighbour]
        source[own.faces[kept]] = sum(map(len, offsets)) - 1 + np.flatnonzero(kept)
        offsets.append(offsets[-1][-1] + mesh.face_offsets[1:])
        corners.append(labels[mesh.face_points])
        for patch in mesh.patches:
            if not patch.type.startswith("processor"):
                patches.setdefault(patch.name, patch)
            # A cyclic that is split between processors is named procBoundaryAtoBthroughNAME.
            names[own.faces[patch.faces]] = (
                patch.name.partition("through")[2]
                if patch.type == "processorCyclic"
                else patch.name
            )
    start = inner = int(np.count_nonzero(neighbour >= 0))
    merged = []
    for patch in patches.values():
        merged.append(
            Patch(patch.name, patch.type, start, int((names == patch.name).sum()), patch.twin)
        )
        start += merged[-1].size
    face_offsets, entries = ragged_rows(np.concatenate(offsets), source)
    face_points = np.concatenate(corners)[entries]
    return PolyMesh(
        points, face_offsets, face_points, owner, neighbour[:inner], tuple(merged)
    ).checked(case)
