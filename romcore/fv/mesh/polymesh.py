"""A mesh of general polyhedra, addressed by faces as OpenFOAM does."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from romcore.errors import FormatError, unknown
from romcore.fv.mesh.geometry import Geometry, Polyhedra, measure
from romcore.kernels.arrays import Floats, Ints, read_only
from romcore.kernels.blocks import blocks, scratch, spilled
from romcore.kernels.compiled import kernel

BOUNDARY, EMPTY = -1, -2


@dataclass(frozen=True)
class Patch:
    """A named run of boundary faces."""

    name: str
    type: str
    start: int
    size: int
    twin: str = ""  # the other half of a cyclic pair

    @property
    def faces(self) -> slice:
        return slice(self.start, self.start + self.size)


def faces_of(patches: Iterable[Patch]) -> Ints:
    return np.concatenate([np.arange(0), *(p.start + np.arange(p.size) for p in patches)])


def ragged_rows(offsets: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """Select rows of a ragged array: their new offsets, and the positions of their entries."""
    sizes = offsets[rows + 1] - offsets[rows]
    new_offsets = np.concatenate([[0], np.cumsum(sizes)])
    return new_offsets, np.repeat(offsets[rows] - new_offsets[:-1], sizes) + np.arange(sizes.sum())


@dataclass(frozen=True, eq=False)
class PolyMesh:
    """Internal faces come first, then each patch's. A face's normal points out of its owner."""

    points: Floats  # (points, 3)
    face_offsets: Ints  # (faces + 1,), into face_points
    face_points: Ints
    owner: Ints  # (faces,)
    neighbour: Ints  # (internal faces,)
    patches: tuple[Patch, ...]

    @cached_property
    def n_cells(self) -> int:
        # The last cell may own no face, so the owners alone do not give the count.
        return int(max(self.owner.max(), self.neighbour.max(initial=0))) + 1

    @cached_property
    def cell_faces(self) -> tuple[Ints, Ints]:
        """The faces of each cell, as offsets and entries."""
        offsets = spilled(np.concatenate([[0], np.cumsum(self._face_counts())]))
        entries = scratch(offsets[-1], dtype=np.int64)
        places = offsets[:-1].copy()
        for cells in (self.owner, self.neighbour):
            _deal_out(read_only(cells, np.int64), places, entries)
        return offsets, entries

    def _face_counts(self) -> Ints:
        owned, others = (
            np.bincount(own, None, self.n_cells) for own in (self.owner, self.neighbour)
        )
        return owned + others

    @cached_property
    def twins(self) -> Ints:
        """For each face: itself if internal, its partner if cyclic, else BOUNDARY or EMPTY."""
        twins: Ints = spilled(np.arange(len(self.owner)))
        for patch in self.patches:
            if patch.type == "cyclic":
                twins[patch.faces] += self.patch(patch.twin).start - patch.start
            else:
                twins[patch.faces] = EMPTY if patch.type == "empty" else BOUNDARY
        return twins

    @cached_property
    def open_faces(self) -> Ints:
        """The faces that hold values: all but those of empty patches."""
        return np.asarray(spilled(np.flatnonzero(self.twins != EMPTY)))

    @cached_property
    def geometry(self) -> Geometry:
        whole = Polyhedra(self.face_offsets, self.face_points, *self.cell_faces, self.owner)
        return measure(whole, self.points)

    @cached_property
    def solved_axes(self) -> tuple[int, ...]:
        """The axes along which the flow can vary: those not normal to an empty patch."""
        extent = np.zeros(3)
        for patch in self.patches:
            if patch.type == "empty":
                extent += np.abs(self.geometry.face_areas[patch.faces]).sum(axis=0)
        return tuple(int(axis) for axis in np.flatnonzero(extent <= 1e-6 * extent.sum()))

    def patch(self, name: str) -> Patch:
        for patch in self.patches:
            if patch.name == name:
                return patch
        raise unknown("patch", name, (patch.name for patch in self.patches))

    def edges(self, faces: Ints) -> tuple[Ints, Ints]:
        """Of some faces: the offsets of each one's edges, and those edges' points (2, edges)."""
        offsets, entries = ragged_rows(self.face_offsets, faces)
        following = entries + 1
        following[offsets[1:] - 1] = entries[offsets[:-1]]
        return offsets, self.face_points[np.array([entries, following])]

    def on_faces(self, marks: Any) -> Any:
        """For each face, the bits that any of its points has in `marks`."""
        found = np.empty(len(self.owner), marks.dtype)
        for faces in blocks(len(found), 200):
            offsets = self.face_offsets[faces.start : faces.stop + 1]
            corners = marks[self.face_points[offsets[0] : offsets[-1]]]
            found[faces] = np.bitwise_or.reduceat(corners, offsets[:-1] - offsets[0])
        return found

    def in_cells(self, marks: Any) -> Any:
        """Likewise, for each cell."""
        offsets, faces = self.cell_faces
        return np.bitwise_or.reduceat(self.on_faces(marks)[faces], offsets[:-1])

    def moved(self, points: Floats) -> "PolyMesh":
        """The same cells on other points."""
        return replace(self, points=points)

    def inverted_cells(self) -> list[int]:
        """The cells that are inside out, or whose centre lies beyond one of their faces."""
        geometry = self.geometry

        def height(cells: Ints) -> Floats:
            arm = geometry.face_centres[: len(cells)] - geometry.cell_centres[cells]
            return np.einsum("fi,fi->f", arm, geometry.face_areas[: len(cells)])

        bad = ~(geometry.volumes > 0)
        bad[self.owner[height(self.owner) < 0]] = True
        bad[self.neighbour[height(self.neighbour) > 0]] = True
        return [int(cell) for cell in np.flatnonzero(bad)]

    def polyhedra(self, cells: Ints) -> tuple[Polyhedra, Ints, Ints]:
        """Some cells on their own, with the sorted faces and points of this mesh that they use."""
        cell_offsets, entries = ragged_rows(self.cell_faces[0], cells)
        faces, cell_faces = np.unique(self.cell_faces[1][entries], return_inverse=True)
        face_offsets, entries = ragged_rows(self.face_offsets, faces)
        points, face_points = np.unique(self.face_points[entries], return_inverse=True)
        owner = positions(cells, self.owner[faces])
        return Polyhedra(face_offsets, face_points, cell_offsets, cell_faces, owner), faces, points

    def geometry_of(self, cells: Ints) -> Geometry:
        """At a cost set by their number."""
        shapes, _, points = self.polyhedra(cells)
        return measure(shapes, self.points[points])

    def topology_difference(self, other: "PolyMesh") -> str | None:
        """How two meshes differ in more than the place of their points, if they do."""
        if self.n_cells != other.n_cells:
            return f"{other.n_cells} cells against {self.n_cells}"
        if len(self.points) != len(other.points):
            return f"{len(other.points)} points against {len(self.points)}"
        if self.patches != other.patches:
            return "the patches differ in name, type or size"
        for name in ("owner", "neighbour", "face_offsets", "face_points"):
            if not np.array_equal(getattr(self, name), getattr(other, name)):
                return f"the cells are connected or numbered differently ({name})"
        return None

    def checked(self, source: object) -> "PolyMesh":
        """This mesh, once it is certain that no compiled kernel can index out of bounds on it."""
        if problem := self._problem():
            raise FormatError(f"{source}: the mesh is inconsistent: {problem}")
        return self

    def _problem(self) -> str | None:
        n_faces, offsets = len(self.owner), self.face_offsets
        labels = (offsets, self.face_points, self.owner, self.neighbour)
        if any(array.ndim != 1 or array.dtype.kind != "i" for array in labels):
            return "faces, owners and neighbours must be lists of whole numbers"
        if self.points.shape[1:] != (3,) or not np.isfinite(self.points).all():
            return "points must be finite and have three coordinates"
        if n_faces == 0 or len(offsets) != n_faces + 1:
            return f"{len(offsets) - 1} faces but {n_faces} owners"
        if offsets[0] != 0 or offsets[-1] != len(self.face_points) or np.diff(offsets).min() < 3:
            return "a face has fewer than three points"
        if self.face_points.min() < 0 or self.face_points.max() >= len(self.points):
            return f"a face names a point outside 0..{len(self.points) - 1}"
        if min(self.owner.min(), self.neighbour.min(initial=0)) < 0 or self.n_cells > n_faces:
            return "a face names a cell that cannot exist"
        end = len(self.neighbour)
        sizes = {patch.name: patch.size for patch in self.patches if patch.type == "cyclic"}
        for patch in self.patches:
            if re.search(r"""[\s"'/;{}]|^[#$]|^$""", patch.name):  # as OpenFOAM itself requires
                return f"{patch.name!r} cannot be the name of a patch"
            if patch.start != end or patch.size < 0:
                return f"patch {patch.name!r} starts at face {patch.start}, not {end}"
            if patch.type == "cyclic" and sizes.get(patch.twin) != patch.size:
                return f"cyclic patch {patch.name!r} has no twin of its size"
            end += patch.size
        if end != n_faces:
            return f"the patches end at face {end} of {n_faces}"
        if self._face_counts().min() < 3:
            return "a cell has fewer than three faces"
        return None


@kernel
def _deal_out(cells: Ints, places: Ints, entries: Ints) -> None:
    """A counting sort: each face goes to its cell's next free place."""
    for face in range(len(cells)):
        entries[places[cells[face]]] = face
        places[cells[face]] += 1


def positions(distinct: Ints, wanted: Ints) -> Ints:
    """Where each wanted value stands in `distinct`, or -1."""
    order = np.argsort(distinct)
    found = order[np.minimum(np.searchsorted(distinct, wanted, sorter=order), len(order) - 1)]
    return np.where(distinct[found] == wanted, found, -1)
