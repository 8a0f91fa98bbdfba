"""The potential whose gradient takes a flux's divergence away.

Conjugate gradients solve for it. Their preconditioner is Jacobi's, plus an exact solve for a
constant on each aggregate of cells. Neither depends on the partition, so nor does any iterate.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from romcore.errors import FormatError
from romcore.fv.mesh.fluxes import FaceFluxes
from romcore.kernels.arrays import Floats, Ints

_AGGREGATE, _MOST_AGGREGATES = 64, 2**12  # cells in one, at least; and their number
_DRAWN = 16  # cells for each aggregate, whose mean is its centre
_TOLERANCE, _MOST_ITERATIONS = 1e-8, 20_000


class Potential:
    def __init__(self, fluxes: FaceFluxes, shut: Any) -> None:
        """The faces that are `shut` keep their flux."""
        self.fluxes, team = fluxes, fluxes.team
        self.is_closed = not team.total(np.count_nonzero(fluxes.outer & ~shut))
        rough = fluxes.conductances() * ~shut
        self._conductances = conductances = team.summable(rough, fluxes.in_cells(rough, rough))
        del rough
        self._diagonal = fluxes.in_cells(conductances, conductances) + 1e-300
        self._links = fluxes.links(conductances, conductances)
        self._labels, count = _aggregates(fluxes)
        labels = fluxes.with_halo(self._labels)
        spread = sparse.csr_array(
            (np.ones(len(labels)), labels, np.arange(len(labels) + 1, dtype=labels.dtype)),
            (len(labels), count),
        )
        sums = np.bincount(self._labels, self._diagonal, count)
        own = spread[: fluxes.n_cells].T.tocsr() @ self._links @ spread
        diagonal = (1 + 1e-8) * team.total(sums) + 1e-300  # a closed domain is singular
        small = sparse.diags_array(diagonal) - sum(team.swapped([own] * team.size))
        self._coarse = splu(small.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def without_divergence(self, flux: Floats) -> tuple[Floats, Floats]:
        """The flux plus the potential's gradient, and the potential."""
        fluxes, sources = self.fluxes, self.fluxes.outflow(flux)
        sources -= self.is_closed * fluxes.team.sum(sources) / fluxes.mesh.n_cells
        potential = fluxes.with_halo(self._solved(sources))
        found = potential[fluxes.beyond] * ~fluxes.outer
        found -= potential[fluxes.owner]
        found *= self._conductances
        found += flux
        return found, potential[: fluxes.n_cells]

    def _solved(self, residual: Floats) -> Floats:
        team, (potential, direction) = self.fluxes.team, np.zeros((2, len(residual)))
        total, count = team.total, self._coarse.shape[0]
        enough, before = _TOLERANCE**2 * total(residual @ residual), np.inf
        for _ in range(_MOST_ITERATIONS):
            if total(residual @ residual) <= enough:
                return np.asarray(potential)
            sums = total(np.bincount(self._labels, team.summable(residual), count))
            improved = residual / self._diagonal
            improved += self._coarse.solve(sums)[self._labels]
            product = team.sum(residual * improved)
            direction *= product / before
            direction += improved
            change, before = self._diagonal * direction, product
            change -= self._links @ self.fluxes.with_halo(direction)
            step = product / team.sum(direction * change)
            potential += step * direction
            residual -= step * change
        raise FormatError(
            "no potential flow meets the boundary values; does fluid enter a part of the mesh that "
            "has no outlet?"
        )


def _aggregates(fluxes: FaceFluxes) -> tuple[Ints, int]:
    """Each cell's, and their number. It is the nearest of some centres that all ranks draw."""
    centres = fluxes.mesh.geometry.cell_centres
    count = 2 ** int(np.log2(np.clip(len(centres) / _AGGREGATE, 1, _MOST_AGGREGATES)))
    drawn = centres[np.random.default_rng(0).integers(len(centres), size=_DRAWN * count)]
    middles = drawn[KDTree(drawn, _DRAWN).indices].reshape(count, _DRAWN, 3).mean(axis=1)
    return np.asarray(KDTree(middles).query(centres[fluxes.cells])[1]), count
