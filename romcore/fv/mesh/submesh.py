"""Sample cells with the cells and faces that their residual reads.

The whole mesh is the submesh in which every cell is sampled.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from romcore.errors import InputError
from romcore.fv.mesh.geometry import Polyhedra, measure
from romcore.fv.mesh.polymesh import BOUNDARY, PolyMesh, positions, ragged_rows
from romcore.kernels.arrays import Floats, Ints


class Faces(NamedTuple):
    """Faces as a flux loop needs them. On the boundary, the right side is the face itself."""

    left: Ints  # (faces,), places in the submesh's cells
    right: Ints
    normal: Floats  # (faces, 3), from left to right
    area: Floats
    weight: Floats  # the left value's share in linear interpolation
    delta_coefficient: Floats  # one over the normal distance between the two sides
    span: Floats  # (faces, 3), from the left centre to the right one
    arm: Floats  # (faces, 3), from the left centre to the face's
    sampled: int  # how many, which come first, belong to a sample cell


class Stencil(NamedTuple):
    """A submesh on one set of points."""

    n_sample: int
    inner: Faces
    boundary: Faces
    inverse_volumes: Floats  # (cells,)


@dataclass(frozen=True, eq=False)
class Submesh:
    n_sample: int
    cells: Ints  # in the whole mesh: the sample, then the rings around it
    n_near: int  # cells in the sample and its first ring
    inner_faces: Ints  # in the whole mesh; of a cyclic pair, the first
    boundary_faces: Ints  # in the whole mesh, counted from its first boundary face
    points: Ints  # in the whole mesh
    _shapes: Polyhedra
    _inner: Ints  # (4, faces): the face as its left and right cell see it, and those cells
    _boundary: Ints  # (2, faces): the face and its cell

    @property
    def n_sampled_faces(self) -> int:
        """The inner faces of the sample's cells, which come first."""
        return int(np.count_nonzero(self._inner[2:].min(axis=0) < self.n_sample))

    @property
    def behind_boundary(self) -> Ints:
        """Each boundary face's cell."""
        return np.asarray(self._boundary[1])

    def sampled_faces(self, mesh: PolyMesh) -> Ints:
        """Those of the sample's cells, inner ones first, as places among `mesh.open_faces`."""
        on_boundary = self.boundary_faces[self.behind_boundary < self.n_sample] + len(
            mesh.neighbour
        )
        faces = np.append(self.inner_faces[: self.n_sampled_faces], on_boundary)
        return np.searchsorted(mesh.open_faces, faces)

    def stencil(self, coordinates: Floats) -> Stencil:
        """Measure the submesh alone, given the coordinates of its own `points`."""
        geometry = measure(self._shapes, coordinates)
        if not (geometry.volumes > 0).all():
            cell = self.cells[np.argmin(geometry.volumes > 0)]
            raise InputError(
                f"these parameters would invert cell {cell}; stay nearer the trained range",
                field="parameters",
            )
        centres, areas = geometry.face_centres, geometry.face_areas
        face, twin, left, right = self._inner
        to_face = centres[face] - geometry.cell_centres[left]
        to_right = geometry.cell_centres[right] - centres[twin]
        inner = self._faces(left, right, areas[face], to_face, to_right)
        face, cell = self._boundary
        to_face = centres[face] - geometry.cell_centres[cell]
        boundary = self._faces(cell, cell, areas[face], to_face, np.zeros_like(to_face))
        return Stencil(self.n_sample, inner, boundary, 1 / geometry.volumes)

    def boundary_centres(self, coordinates: Floats) -> Floats:
        return measure(self._shapes, coordinates).face_centres[self._boundary[0]]

    def _faces(self, left: Ints, right: Ints, areas: Floats, arm: Floats, onward: Floats) -> Faces:
        area = np.maximum(np.sqrt(np.einsum("fi,fi->f", areas, areas)), 1e-300)
        normal = areas / area[:, None]
        near, far = (np.abs(np.einsum("fi,fi->f", normal, part)) for part in (arm, onward))
        distance = np.maximum(near + far, 1e-150)
        sampled = int(np.count_nonzero(np.minimum(left, right) < self.n_sample))
        measures = normal, area, far / distance, 1 / distance, arm + onward, arm
        return Faces(left, right, *measures, sampled)


def cut_submesh(mesh: PolyMesh, sample: Ints, rings: int = 1) -> Submesh:
    """The distinct cells `sample` and rings of neighbours, at a cost set by their number."""
    cells = np.asarray(sample, dtype=np.int64)
    offsets, cell_faces = mesh.cell_faces
    sizes = []
    for _ in range(rings):
        faces = np.unique(cell_faces[ragged_rows(offsets, cells)[1]])
        twins = mesh.twins[faces]
        boundary = faces[twins == BOUNDARY]
        inner = np.unique(np.minimum(faces, twins)[twins >= 0])  # a cyclic pair counts once
        twins = mesh.twins[inner]
        left, right = mesh.owner[inner], mesh.owner[twins]
        right[twins == inner] = mesh.neighbour[inner[twins == inner]]
        cells = np.concatenate([cells, np.setdiff1d(np.concatenate([left, right]), cells)])
        sizes.append(len(cells))

    left, right, behind = (positions(cells, own) for own in (left, right, mesh.owner[boundary]))
    order = np.argsort(np.minimum(left, right) >= len(sample), kind="stable")
    inner, twins, left, right = inner[order], twins[order], left[order], right[order]
    order = np.argsort(behind >= len(sample), kind="stable")
    boundary, behind = boundary[order], behind[order]
    shapes, faces, points = mesh.polyhedra(cells)
    inner_places = [np.searchsorted(faces, inner), np.searchsorted(faces, twins)]
    return Submesh(
        n_sample=len(sample),
        cells=cells,
        n_near=sizes[0],
        inner_faces=inner,
        boundary_faces=boundary - len(mesh.neighbour),
        points=points,
        _shapes=shapes,
        _inner=np.stack([*inner_places, left, right]),
        _boundary=np.stack([np.searchsorted(faces, boundary), behind]),
    )
