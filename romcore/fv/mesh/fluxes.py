"""Between vectors in cells and fluxes through the faces that hold values."""

from functools import cached_property

import numpy as np

from romcore.fv.mesh.partition import Partition
from romcore.kernels.arrays import Floats, Ints


class FaceFluxes(Partition):
    def _heights(self, part: slice) -> tuple[Floats, Floats]:
        """Of both cells' centres over each face, times its area."""
        geometry, (owner, beyond) = self.mesh.geometry, self.sides(part)

        def height(faces: Ints, cells: Ints) -> Floats:
            arms = geometry.face_centres[faces] - geometry.cell_centres[cells]
            return np.abs(np.einsum("fi,fi->f", arms, geometry.face_areas[faces]))

        return height(self.faces(part), owner), height(self.far_faces(part), beyond)

    @cached_property
    def _far_shares(self) -> Floats:
        """That of the cell beyond, in a face's value."""
        heights = map(self._heights, self.blocks())
        return np.concatenate([near / (near + far) for near, far in heights])

    def conductances(self) -> Floats:
        """Each face's area over the distance across it."""
        found = np.empty(len(self.places))
        for own in self.blocks():
            near, far = self._heights(own)
            found[own] = np.square(self.areas(own)).sum(axis=1) / (near + ~self.outer[own] * far)
        return found

    def of(self, vectors: Floats) -> Floats:
        """By linear interpolation. A boundary face has its cell's vector."""
        vectors = self.with_halo(vectors)
        own = vectors[self.owner]
        between = own + self._far_shares[:, None] * (vectors[self.beyond] - own)
        return np.asarray((between * self.areas()).sum(axis=1))

    def outflow(self, flux: Floats) -> Floats:
        return self.in_cells(flux, -flux)

    def vectors(self, flux: Floats) -> Floats:
        """(cells, 3). A uniform flow comes out exactly."""
        geometry, outflow = self.mesh.geometry, self.outflow(flux)
        found = np.empty((3, self.n_cells))
        for axis, own in enumerate(found):
            own[:] = self.outflow(flux * geometry.face_centres[self.faces(), axis])
            own -= geometry.cell_centres[self.cells, axis] * outflow
        found /= geometry.volumes[self.cells]
        return found.T
