"""Between vectors in cells and fluxes through the faces that hold values, on a whole mesh."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu
from scipy.spatial import KDTree

from romcore.fv.mesh.polymesh import BOUNDARY, PolyMesh
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks

_AGGREGATE, _MOST_AGGREGATES = 64, 2**12  # cells in one, at least; and their number
_WORK = 400  # bytes for a face


class FaceFluxes:
    def __init__(self, mesh: PolyMesh) -> None:
        self.mesh, self.faces, inner = mesh, mesh.open_faces, len(mesh.neighbour)
        twins = mesh.twins[self.faces[inner:]]
        self.outer = np.append(np.zeros(inner, bool), twins == BOUNDARY)
        self._behind = np.where(twins == BOUNDARY, self.faces[inner:], twins)
        self.owner = mesh.owner if len(self.faces) == len(mesh.owner) else mesh.owner[self.faces]
        self.beyond = np.append(mesh.neighbour, mesh.owner[self._behind])  # each face's other cell

    def areas(self, places: slice = slice(None)) -> Floats:
        return self.mesh.geometry.face_areas[self.faces[places]]

    @cached_property
    def _measures(self) -> Floats:
        """(2, faces): the other cell's share in a face's value, and the area over the distance."""
        geometry, found = self.mesh.geometry, np.empty((2, len(self.faces)))
        behind = np.append(self.faces[: len(self.mesh.neighbour)], self._behind)

        def height(faces: Ints, cells: Ints) -> Floats:
            arms = geometry.face_centres[faces] - geometry.cell_centres[cells]
            return np.abs(np.einsum("fi,fi->f", arms, geometry.face_areas[faces]))

        for own in blocks(len(self.faces), _WORK):
            near = height(self.faces[own], self.owner[own])
            far, squares = height(behind[own], self.beyond[own]), np.square(self.areas(own))
            found[0, own] = near / (near + far)
            found[1, own] = squares.sum(axis=1) / (near + ~self.outer[own] * far)
        return found

    def _in_cells(self, by_owner: Floats, by_neighbour: Floats) -> Floats:
        """Sums over each cell's faces. A cyclic face has only its owner, and so has its twin."""
        count, neighbour = self.mesh.n_cells, self.mesh.neighbour
        owned: Any = np.bincount(self.owner, by_owner, count)
        return np.asarray(owned + np.bincount(neighbour, by_neighbour[: len(neighbour)], count))

    def of(self, vectors: Floats) -> Floats:
        """By linear interpolation. A boundary face has its cell's vector."""
        own = vectors[self.owner]
        between = own + self._measures[0, :, None] * (vectors[self.beyond] - own)
        return np.asarray((between * self.areas()).sum(axis=1))

    def vectors(self, flux: Floats) -> Floats:
        """(cells, 3). A uniform flow comes out exactly."""
        geometry, outflow = self.mesh.geometry, self._in_cells(flux, -flux)
        moments = (flux * own[self.faces] for own in geometry.face_centres.T)
        sums = np.column_stack([self._in_cells(own, -own) for own in moments])
        return np.asarray((sums.T - geometry.cell_centres.T * outflow) / geometry.volumes).T

    def without_divergence(self, flux: Floats, shut: Any) -> tuple[Floats, Floats]:
        """The flux plus a potential's gradient, and that potential. `shut` faces keep theirs."""
        conductance, sources = self._measures[1] * ~shut, self._in_cells(flux, -flux)
        sources -= (shut == self.outer).all() * sources.mean()
        matrix = self._laplacian(conductance)
        potential = cg(matrix, sources, rtol=1e-8, M=_two_level(matrix, self.mesh))[0]
        jumps = potential[self.beyond] * ~self.outer - potential[self.owner]
        return flux + conductance * jumps, potential

    def _laplacian(self, conductance: Floats) -> sparse.csr_array:
        count, inner = self.mesh.n_cells, len(self.mesh.neighbour)
        # Half of each entry that has a mirror image: a cyclic face's twin has the other half.
        halves = -conductance * ~self.outer
        halves[inner:] /= 2
        labels = np.int32 if len(halves) < 2**29 else np.int64
        places = self.owner.astype(labels), self.beyond.astype(labels)
        links = sparse.csr_array((halves, places), (count, count))
        links += sparse.diags_array(self._in_cells(conductance, conductance) / 2)
        return links + links.T


def _two_level(matrix: sparse.csr_array, mesh: PolyMesh) -> LinearOperator:
    """Jacobi's preconditioner, plus an exact solve for a constant on each aggregate of cells."""
    count = 2 ** int(np.log2(np.clip(mesh.n_cells / _AGGREGATE, 1, _MOST_AGGREGATES)))
    order = KDTree(mesh.geometry.cell_centres, max(1, mesh.n_cells // count)).indices
    labels = np.empty_like(order)
    labels[order] = np.arange(len(order)) * count // len(order)
    spread = sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))
    diagonal = matrix.diagonal() + 1e-300
    ridge = sparse.diags_array(1e-8 * np.bincount(labels, diagonal))  # a closed domain is singular
    small = (spread.T.tocsr() @ matrix @ spread + ridge).tocsc()
    coarse = splu(small, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def apply(residual: Floats) -> Floats:
        found = spread @ coarse.solve(spread.T @ residual)
        found += residual / diagonal
        return np.asarray(found)

    return LinearOperator(matrix.shape, apply, dtype=np.float64)
