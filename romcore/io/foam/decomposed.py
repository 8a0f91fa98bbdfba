"""The parts of a case: the case itself, or its processors' folders, collated or not."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from romcore.errors import FormatError
from romcore.fv.mesh.polymesh import Patch, PolyMesh, ragged_rows
from romcore.io.foam.files import locate
from romcore.io.foam.mesh import read_labels, read_polymesh
from romcore.io.foam.parser import FoamFile
from romcore.io.foam.sharing import shared, shared_mesh
from romcore.kernels.arrays import Ints
from romcore.kernels.blocks import scratch, spilled

_COLLATED = re.compile(r"processors([1-9][0-9]{0,5})(?:_([0-9]{1,6})-([0-9]{1,6}))?")


@dataclass(frozen=True)
class Part:
    """The files of one processor, or of a whole case."""

    case: Path
    # Each with the part's place in collated files. A restart may have changed the file handler.
    folders: tuple[tuple[Path, int], ...]

    def find(self, name: str) -> tuple[Path, int] | None:
        paths = ((locate(folder / name), block) for folder, block in self.folders)
        return next(((path, block) for path, block in paths if path), None)

    def path(self, name: str) -> Path:
        return (self.find(name) or (self.folders[0][0] / name,))[0]

    def listing(self, name: str = "") -> Iterator[Path]:
        for folder, _ in self.folders:
            yield from (folder / name).iterdir() if (folder / name).is_dir() else ()

    def open(self, name: str) -> FoamFile:
        path, block = self.find(name) or (self.path(name), 0)
        collated = path.exists() and any(_COLLATED.fullmatch(f.name) for f, _ in self.folders)
        if not (collated and (blocks := _blocks(path, path.stat().st_mtime_ns))):
            return FoamFile(path, case=self.case)
        if block >= len(blocks):
            raise FormatError(f"{path} is truncated: it has no block for processor {block}")
        file = FoamFile(path, blocks[block], case=self.case)
        if not file.header.entries:  # only the first block has a header
            file.use_header(FoamFile(path, blocks[0]).header)
        return file


@lru_cache(maxsize=8)
def _blocks(path: Path, modified: int) -> list[bytes]:
    """Empty if the file is not collated."""
    file, blocks = FoamFile(path), []
    while file.header.word("class", "") == "decomposedBlockData" and (token := file.scanner.peek()):
        if token.startswith("processor"):
            file.scanner.next()
        blocks.append(bytes(file.scanner.raw(file.scanner.count())))
    return blocks


def decompositions(case: Path) -> list[list[Part]]:
    """The parts, for each number of processors that the case has been split among."""
    names = sorted(path.name for path in case.iterdir() if path.is_dir())
    found: dict[int, dict[int, list[tuple[Path, int]]]] = defaultdict(lambda: defaultdict(list))
    for match in filter(None, map(_COLLATED.fullmatch, names)):
        count, first = int(match[1]), int(match[2] or 0)
        for rank in range(first, min(int(match[3] or count), count - 1) + 1):
            found[count][rank].append((case / match[0], rank - first))
    ranks = [int(name[9:]) for name in names if re.fullmatch(r"processor[0-9]{1,6}", name)]
    for rank in ranks:
        found[max(ranks) + 1][rank].append((case / f"processor{rank}", 0))
    for count, by_rank in found.items():
        if len(by_rank) < count:
            raise FormatError(f"{case} lacks processor{min(set(range(count)) - set(by_rank))}")
    return [[Part(case, tuple(own[rank])) for rank in sorted(own)] for own in found.values()]


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a part's cells and faces lie in the whole mesh."""

    part: Part
    folder: str  # that holds its mesh
    mesh: PolyMesh
    groups: dict[str, list[str]]
    cells: Ints
    faces: Ints
    flipped: Ints  # nonzero where the part's face points the other way

    @property
    def points(self) -> Ints:
        size = len(self.mesh.points)
        return (
            np.arange(size) if self.is_whole else _addressing(self.part, self.folder, "point", size)
        )

    @property
    def is_whole(self) -> bool:
        return self.part.folders[0][0] == self.part.case


def place(part: Part, instances: list[str], among: int) -> Placement:
    """Each of the mesh's files comes from the last of the `instances` that has it."""

    def path(name: str) -> str:
        paths = [f"{instance}/polyMesh/{name}" for instance in instances]
        return next((own for own in reversed(paths) if part.find(own)), paths[0])

    mesh, groups = read_polymesh(lambda name: part.open(path(name)))
    folder = path("faces").removesuffix("/faces")
    cells: Ints = np.arange(mesh.n_cells)
    faces: Ints = 1 + np.arange(len(mesh.owner))
    if part.folders[0][0] != part.case:
        cells = _addressing(part, folder, "cell", mesh.n_cells)
        faces = _addressing(part, folder, "face", len(mesh.owner))
    labels = (shared(own, among) for own in (cells, np.abs(faces) - 1, (faces < 0).astype(np.int8)))
    return Placement(part, folder, shared_mesh(mesh, among), groups, *labels)


def _addressing(part: Part, folder: str, kind: str, size: int) -> Ints:
    name = f"{folder}/{kind}ProcAddressing"
    if not part.find(name):
        raise FormatError(f"{part.path(name)} is missing; run reconstructParMesh to write it")
    labels = read_labels(part.open(name), size)
    if len(labels) != size:
        raise FormatError(f"{part.path(name)} has {len(labels)} entries for {size} {kind}s")
    return labels


def _check_cover(labels: list[Ints], what: str, case: Path) -> int:
    """The number of things that the parts' labels name, if they leave none out."""
    count = 1 + max(int(own.max(initial=-1)) for own in labels)
    if count <= sum(map(len, labels)) and min(own.min(initial=0) for own in labels) == 0:
        named = np.zeros(count, bool)
        for own in labels:
            named[own] = True
        if named.all():
            return count
    raise FormatError(f"{case}: the processors' {what} do not add up to one mesh")


def merge_meshes(placements: list[Placement]) -> PolyMesh:
    """The mesh as it was before it was decomposed. It is filled in a processor at a time."""
    case = placements[0].part.case
    if placements[0].is_whole:
        return placements[0].mesh
    _check_cover([placement.cells for placement in placements], "cells", case)
    point_labels = [spilled(placement.points, len(placements)) for placement in placements]
    points = scratch(_check_cover(point_labels, "points", case), 3, dtype=np.float64)
    n_faces = _check_cover([p.faces for p in placements], "faces", case)
    owner, neighbour, offsets = (scratch(n_faces + more, dtype=np.int64) for more in (0, 0, 1))
    owner[:] = neighbour[:] = -1
    for own, labels in zip(placements, point_labels, strict=True):
        mesh, kept, inner = own.mesh, own.flipped == 0, len(own.mesh.neighbour)
        points[labels] = mesh.points
        owner[own.faces[kept]] = own.cells[mesh.owner[kept]]
        neighbour[own.faces[~kept]] = own.cells[mesh.owner[~kept]]
        neighbour[own.faces[:inner]] = own.cells[mesh.neighbour]
        offsets[1 + own.faces[kept]] = np.diff(mesh.face_offsets)[kept]
    corners = scratch(np.cumsum(offsets, out=offsets)[-1], dtype=np.int64)
    for own, labels in zip(placements, point_labels, strict=True):
        rows = np.flatnonzero(own.flipped == 0)
        source, target = (
            ragged_rows(own.mesh.face_offsets, rows),
            ragged_rows(offsets, own.faces[rows]),
        )
        if not np.array_equal(source[0], target[0]):
            raise FormatError(f"{case}: the processors' faces do not add up to one mesh")
        corners[target[1]] = labels[own.mesh.face_points[source[1]]]
    inner = int(np.count_nonzero(neighbour >= 0))
    whole = PolyMesh(
        points, offsets, corners, owner, neighbour[:inner], _patches(placements, inner)
    )
    return shared_mesh(whole.checked(case))


def _patches(placements: list[Placement], start: int) -> tuple[Patch, ...]:
    patches: dict[str, Patch] = {}
    sizes: Counter[str] = Counter()
    for patch in (patch for own in placements for patch in own.mesh.patches):
        if not patch.type.startswith("processor"):
            patches.setdefault(patch.name, patch)
        # A cyclic that is split between processors is named procBoundaryAtoBthroughNAME.
        is_split = patch.type == "processorCyclic"
        sizes[patch.name.partition("through")[2] if is_split else patch.name] += patch.size
    merged = []
    for patch in patches.values():
        merged.append(Patch(patch.name, patch.type, start, sizes[patch.name], patch.twin))
        start += merged[-1].size
    return tuple(merged)
