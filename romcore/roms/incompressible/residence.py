"""How long the fluid in each cell has yet to stay, which says how much an error there matters.

One upstream is carried through the whole flow, and may grow on its way. One at the outlet leaves.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from romcore.fv.mesh.fluxes import FaceFluxes
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats

_LEAST = 0.1  # of the mean, added everywhere so that the outlet still counts
_LONGEST = 2.0  # flow-through times: fluid in an eddy counts for no more
_SWEEPS, _SETTLED = 10_000, 1e-5


def importance(runs: Sequence[Run]) -> Floats:
    """(cells,), with a mean of 1 by volume. It is uniform in a closed domain."""
    mesh, duration = runs[0].mesh, float(np.ptp(runs[0].times))
    fluxes, volumes, count = FaceFluxes(mesh), mesh.geometry.volumes, len(runs[0].times)
    moments, some = slice(count // 3, None, 1 + count // 12), runs[:: 1 + len(runs) // 12]
    flux = np.asarray(sum(run.read("phi", moments).mean(0, float) for run in some)) / len(some)
    # An inner face leads either way; a cyclic one's twin has the other way.
    owner, inner = fluxes.owner, len(mesh.neighbour)
    leaving = np.append(flux, -flux[:inner]).clip(min=0)
    sources, targets = np.append(owner, mesh.neighbour), np.append(fluxes.beyond, owner[:inner])
    lost = np.append(fluxes.outer, np.zeros(inner, bool))
    rate = max(leaving[lost].sum() / volumes.sum() / _LONGEST, 1 / duration)
    diagonal = np.bincount(sources, leaving, len(volumes)) + rate * volumes
    onward = sparse.csr_array(
        (leaving * ~lost / diagonal[sources], (sources, targets)), (len(volumes),) * 2
    )
    shares, own = np.ones(len(volumes)), rate * volumes / diagonal
    for _ in range(_SWEEPS):  # Krylov methods break down on pure advection
        before, shares = shares, own + onward @ shares
        if np.abs(shares - before).max() < _SETTLED:
            break
    found = shares / np.average(shares, weights=volumes) + _LEAST
    return np.asarray(found / np.average(found, weights=volumes))
