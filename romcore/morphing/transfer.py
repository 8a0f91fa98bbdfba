"""Values on one mesh, carried to another of nearly the same shape."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from romcore.fv.mesh.polymesh import PolyMesh, ragged_rows
from romcore.fv.systems import TURBULENCE
from romcore.kernels.arrays import Floats, Ints
from romcore.morphing.boundary import Boundary

_LOGARITHMIC = (*TURBULENCE, "nut", "alphat")  # positive, and spanning decades beside a wall
_MOST_RATIO = 4.0  # of such a value to that of its cell
_MOST_WEIGHT = 2.0  # of a cell's neighbours together: it limits the reach beyond the mesh
_WALK = 64  # cells


class Reconstruction:
    """At each of some places: the value of its cell, carried on by a least-squares gradient."""

    def __init__(self, mesh: PolyMesh, places: Floats) -> None:
        axes, homes = list(mesh.solved_axes), _containing(mesh, places)
        centres = mesh.geometry.cell_centres[:, axes]
        rows, faces = _faces_of(mesh, homes)
        rows, faces = (own[faces < len(mesh.neighbour)] for own in (rows, faces))
        others = mesh.owner[faces] + mesh.neighbour[faces] - homes[rows]
        arms = centres[others] - centres[homes[rows]]
        pulls = arms / np.square(arms).sum(axis=1, keepdims=True)
        moments = np.zeros((len(homes), len(axes), len(axes)))
        np.add.at(moments, rows, pulls[:, :, None] * arms[:, None])
        ways = np.linalg.pinv(moments, 1e-3, hermitian=True) @ (places - centres[homes])[..., None]
        weights = (ways[rows, :, 0] * pulls).sum(axis=1)
        weights /= np.maximum(1, np.bincount(rows, np.abs(weights), len(homes)) / _MOST_WEIGHT)[
            rows
        ]
        self.cells, columns = np.unique(np.append(homes, others), return_inverse=True)
        self._homes, own = columns[: len(homes)], 1 - np.bincount(rows, weights, len(homes))
        self._matrix = sparse.csr_array(
            (np.append(own, weights), (np.append(np.arange(len(homes)), rows), columns))
        )

    def __call__(self, field: str, values: Floats) -> Floats:
        """From (steps, `cells`, ...) to (steps, places, ...)."""
        if field not in _LOGARITHMIC:
            return _applied(self._matrix, values)
        logarithms, most = np.log(np.maximum(values, 1e-30, dtype=float)), np.log(_MOST_RATIO)
        change = _applied(self._matrix, logarithms) - logarithms[:, self._homes]
        return np.asarray(values[:, self._homes] * np.exp(change.clip(-most, most)), values.dtype)


class Transfer:
    """A place keeps its distance from the wall, so that a boundary layer stays a boundary layer."""

    def __init__(self, source: PolyMesh, target: PolyMesh, cells: Ints | None = None) -> None:
        self.source, self.target, self._cells = Boundary(source), Boundary(target), cells

    @cached_property
    def in_cells(self) -> Reconstruction:
        places = self.target.mesh.geometry.cell_centres[:, self.target.axes]
        places = places if self._cells is None else places[self._cells]
        return Reconstruction(self.source.mesh, places + self.target.towards(self.source, places))

    @cached_property
    def nearest_faces(self) -> dict[str, Ints]:
        """By patch: for each of the target's faces, one of the source's."""
        faces = self.target.faces.items()
        return {n: self.source.faces[n].match(own.centres, own.normals) for n, own in faces}

    @cached_property
    def _on_patches(self) -> dict[str, sparse.csr_array]:
        """By inverse distance, which is linear between two faces, and only within a smooth part."""
        found = {}
        for name, own in self.target.faces.items():
            source, nearest = self.source.faces[name], self.nearest_faces[name]
            count = min(len(source.sizes), 2 * len(self.source.axes) - 2 or 1)
            near = KDTree(source.centres).query(own.centres, range(1, count + 1))[1]
            near[(near != nearest[:, None]).all(axis=1), -1] = nearest[
                (near != nearest[:, None]).all(axis=1)
            ]
            arms = source.centres[near] - own.centres[:, None]
            arms -= (arms @ own.normals[:, :, None]) * own.normals[:, None]
            alike = (source.normals[near] @ source.normals[nearest, :, None])[..., 0] > 0.7
            weights = alike / (np.linalg.norm(arms, axis=2) + 1e-9 * own.sizes[:, None] + 1e-300)
            weights /= weights.sum(axis=1, keepdims=True)
            found[name] = sparse.csr_array(
                (weights.ravel(), near.ravel(), count * np.arange(len(near) + 1)),
                (len(near), len(source.sizes)),
            )
        return found

    def on_patch(self, name: str, values: Floats) -> Floats:
        """From (steps, the source's faces, ...) to (steps, the target's, ...)."""
        return _applied(self._on_patches[name], values)

    def on_boundary(self, values: Floats) -> Floats:
        """As `on_patch`, for all faces that hold values."""
        sizes = [len(own.sizes) for own in self.source.faces.values()]
        parts = dict(
            zip(self.source.faces, np.split(values, np.cumsum(sizes), axis=1), strict=False)
        )
        return np.concatenate([self.on_patch(n, parts[n]) for n in self.target.faces], axis=1)


def _applied(matrix: sparse.csr_array, values: Floats) -> Floats:
    columns = np.moveaxis(values, 1, 0)
    found = (matrix @ columns.reshape(len(columns), -1)).reshape(-1, *columns.shape[1:])
    return np.ascontiguousarray(np.moveaxis(found, 0, 1), values.dtype)


def _faces_of(mesh: PolyMesh, cells: Ints) -> tuple[Ints, Ints]:
    """Pairs of a place among the `cells` and a face."""
    offsets, entries = ragged_rows(mesh.cell_faces[0], cells)
    return np.repeat(np.arange(len(cells)), np.diff(offsets)), mesh.cell_faces[1][entries]


def _containing(mesh: PolyMesh, places: Floats) -> Ints:
    """Among thin cells the nearest centre may be another's, so walk on through the faces."""
    axes, geometry = list(mesh.solved_axes), mesh.geometry
    cells = np.asarray(KDTree(geometry.cell_centres[:, axes]).query(places)[1])
    walking = np.arange(len(places))
    for _ in range(_WALK):
        rows, faces = _faces_of(mesh, cells[walking])
        rows, faces = (own[faces < len(mesh.neighbour)] for own in (rows, faces))
        here, areas = cells[walking[rows]], geometry.face_areas[faces][:, axes]
        beyond = ((places[walking[rows]] - geometry.face_centres[faces][:, axes]) * areas).sum(1)
        beyond *= np.where(mesh.owner[faces] == here, 1, -1) / geometry.volumes[here]
        order = np.argsort(beyond)
        order = order[beyond[order] > 1e-6]  # so the face that it is farthest beyond comes last
        cells[walking[rows[order]]] = (mesh.owner[faces] + mesh.neighbour[faces] - here)[order]
        if not len(walking := walking[np.unique(rows[order])]):
            break
    return cells
