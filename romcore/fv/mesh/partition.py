"""One rank's share of a mesh: a run of cells, their faces, and the halo of cells beyond those."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from romcore.fv.mesh.polymesh import BOUNDARY, PolyMesh
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks
from romcore.kernels.team import ALONE, Team

WORK = 400  # bytes for a face


class Partition:
    """Its faces are open ones, and the `inner` come first. Both ranks have one that divides them.

    `owner` and `beyond` count the rank's own cells, and then those of its halo.
    """

    def __init__(self, mesh: PolyMesh, team: Team = ALONE) -> None:
        self.mesh, self.team, self.cells = mesh, team, team.share(mesh.n_cells)
        self.n_cells, first = self.cells.stop - self.cells.start, len(mesh.neighbour)
        inner = [
            own.start + np.flatnonzero(self._has(mesh.owner[own]) | self._has(mesh.neighbour[own]))
            for own in blocks(first, WORK)
        ]
        self.boundary = np.flatnonzero(self._has(mesh.owner[mesh.open_faces[first:]]))
        self.places = np.concatenate([*inner, first + self.boundary])  # among the open faces
        self.inner = len(self.places) - len(self.boundary)
        faces = self.faces(slice(self.inner, None))
        self.outer = np.append(np.zeros(self.inner, bool), mesh.twins[faces] == BOUNDARY)
        sides = (self.sides(own) for own in self.blocks())
        self.halo = np.unique(np.concatenate([own[~self._has(own)] for own in sides]))
        self.owner, self.beyond = found = np.empty((2, len(self.places)), np.int32)
        for own in self.blocks():
            found[:, own] = self._local(self.sides(own))
        ends = np.searchsorted(self.halo, team.starts(mesh.n_cells)[1:-1])
        self._wanted = [own - self.cells.start for own in team.swapped(np.split(self.halo, ends))]

    def _has(self, cells: Ints) -> Any:
        return (cells >= self.cells.start) & (cells < self.cells.stop)

    def _local(self, cells: Ints) -> Ints:
        found, foreign = cells - self.cells.start, ~self._has(cells)
        found[foreign] = self.n_cells + np.searchsorted(self.halo, cells[foreign])
        return found

    def blocks(self) -> list[slice]:
        return blocks(len(self.places), WORK)

    def faces(self, part: slice = slice(None)) -> Ints:
        """In the whole mesh."""
        return self.mesh.open_faces[self.places[part]]

    def far_faces(self, part: slice) -> Ints:
        """As the cell beyond has them: a cyclic face's twin, and any other itself."""
        faces = self.faces(part)
        return np.where(self.outer[part], faces, self.mesh.twins[faces])

    def sides(self, part: slice) -> Ints:
        """(2, faces): both cells, in the whole mesh. A face on the boundary has its own twice."""
        faces, beyond = self.faces(part), self.mesh.owner[self.far_faces(part)]
        is_inner = faces < len(self.mesh.neighbour)
        beyond[is_inner] = self.mesh.neighbour[faces[is_inner]]
        return np.array([self.mesh.owner[faces], beyond])

    def areas(self, part: slice = slice(None)) -> Floats:
        return self.mesh.geometry.face_areas[self.faces(part)]

    def with_halo(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values of its cells, and then those that the other ranks have for its halo."""
        if self.team.size == 1:
            return values
        return np.concatenate([values, *self.team.swapped([values[own] for own in self._wanted])])

    def in_cells(self, by_owner: Floats, by_neighbour: Floats) -> Floats:
        """Sums over each cell's faces. A cyclic face has only its owner, and so has its twin."""
        count, inner = self.n_cells + len(self.halo), slice(self.inner)
        found: Any = np.bincount(self.owner, by_owner, count)
        found += np.bincount(self.beyond[inner], by_neighbour[inner], count)
        return np.asarray(found[: self.n_cells])

    def links(self, by_owner: Floats, by_neighbour: Floats) -> sparse.csr_array:
        """(cells, cells and halo): as `in_cells`, but each times the value beyond the face.

        A row has the whole mesh's order, so that its sum does not depend on the partition.
        """
        cells = np.append(np.arange(self.cells.start, self.cells.stop), self.halo)
        order, inner = np.argsort(cells, kind="stable").astype(np.int32), slice(self.inner)
        columns, shape = np.argsort(order, kind="stable").astype(np.int32), (len(cells),) * 2
        found = sparse.csr_array(
            (by_owner * ~self.outer, (self.owner, columns[self.beyond])), shape
        )
        places = self.beyond[inner], columns[self.owner[inner]]
        found += sparse.csr_array((by_neighbour[inner], places), shape)
        found.resize((self.n_cells, len(cells)))
        return sparse.csr_array((found.data, order[found.indices], found.indptr), found.shape)
