"""Between vectors in cells and fluxes through the faces that hold values, on a whole mesh."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from romcore.fv.mesh.polymesh import BOUNDARY, PolyMesh
from romcore.kernels.arrays import Floats, Ints


class FaceFluxes:
    def __init__(self, mesh: PolyMesh) -> None:
        self.mesh, self.faces, inner = mesh, mesh.open_faces, len(mesh.neighbour)
        geometry, twins = mesh.geometry, mesh.twins[self.faces]
        self.areas, self.outer = geometry.face_areas[self.faces], twins == BOUNDARY

        def height(faces: Ints, cells: Ints) -> Floats:
            arms = geometry.face_centres[faces] - geometry.cell_centres[cells]
            return np.abs((arms * geometry.face_areas[faces]).sum(axis=1))

        behind = np.where(self.outer, self.faces, twins)
        self.beyond = np.append(
            mesh.neighbour, mesh.owner[behind[inner:]]
        )  # each face's other cell
        near, far = height(self.faces, mesh.owner[self.faces]), height(behind, self.beyond)
        self._shares = near / (near + far)
        self._conductance = np.square(self.areas).sum(axis=1) / (near + ~self.outer * far)

    def _by_face(self, own: Floats, other: Floats) -> sparse.csr_array:
        """(faces, cells), with `own` at each face's owner and `other` beyond the first faces."""
        rows = np.append(np.arange(len(self.faces)), np.arange(len(other)))
        places = rows, np.append(self.mesh.owner[self.faces], self.beyond[: len(other)])
        shape = len(self.faces), self.mesh.n_cells
        return sparse.csr_array((np.append(own, other), places), shape)

    def of(self, vectors: Floats) -> Floats:
        """By linear interpolation. A boundary face has its cell's vector."""
        own = vectors[self.mesh.owner[self.faces]]
        between = own + self._shares[:, None] * (vectors[self.beyond] - own)
        return np.asarray((between * self.areas).sum(axis=1))

    def vectors(self, flux: Floats) -> Floats:
        """(cells, 3). A uniform flow comes out exactly."""
        return np.column_stack([own @ flux for own in self._moments])

    @cached_property
    def _moments(self) -> list[Any]:
        mesh, geometry = self.mesh, self.mesh.geometry
        own = geometry.face_centres[self.faces] - geometry.cell_centres[mesh.owner[self.faces]]
        other = geometry.cell_centres[mesh.neighbour] - geometry.face_centres[: len(mesh.neighbour)]
        per_volume = sparse.diags_array(1 / geometry.volumes)
        return [per_volume @ self._by_face(own[:, i], other[:, i]).T for i in range(3)]

    def without_divergence(self, flux: Floats, shut: Any) -> tuple[Floats, Floats]:
        """The flux plus a potential's gradient, and that potential. `shut` faces keep theirs."""
        conductance, inner = self._conductance * ~shut, len(self.mesh.neighbour)
        to_flux = self._by_face(-conductance, conductance * ~self.outer)
        divergence = self._by_face(np.ones(len(flux)), -np.ones(inner)).T
        matrix, sources = -divergence @ to_flux, divergence @ flux
        jacobi = sparse.diags_array(1 / (matrix.diagonal() + 1e-300))
        sources -= (shut == self.outer).all() * sources.mean()
        potential = cg(matrix, sources, rtol=1e-9, M=jacobi)[0]
        return flux + to_flux @ potential, potential
