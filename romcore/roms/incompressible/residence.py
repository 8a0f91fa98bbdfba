"""How long the fluid in each cell has yet to stay, which says how much an error there matters.

One upstream is carried through the whole flow, and may grow on its way. One at the outlet leaves.
"""

from collections.abc import Sequence

import numpy as np

from romcore.fv.mesh.partition import Partition
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks
from romcore.kernels.team import ALONE, Team

_LEAST = 0.1  # of the mean, added everywhere so that the outlet still counts
_LONGEST = 2.0  # flow-through times: fluid in an eddy counts for no more
_SWEEPS, _SETTLED = 10_000, 1e-5


def importance(runs: Sequence[Run], team: Team = ALONE) -> Floats:
    """For this rank's cells, with a mean of 1 by volume. It is uniform in a closed domain."""
    part, duration = Partition(runs[0].mesh, team), float(np.ptp(runs[0].times))
    flux, volumes = _mean_flux(runs, part), part.mesh.geometry.volumes[part.cells]
    onward, back = flux.clip(min=0), (-flux).clip(min=0)
    lost, volume = team.sum(onward[part.outer]), team.sum(volumes)
    decay = max(lost / volume / _LONGEST, 1 / duration) * volumes
    diagonal, links = part.in_cells(onward, back) + decay, part.links(onward, back)
    links.data /= np.repeat(diagonal, np.diff(links.indptr))
    shares, own = np.ones(len(volumes)), decay / diagonal
    for _ in range(_SWEEPS):  # Krylov methods break down on pure advection
        before, shares = shares, own + links @ part.with_halo(shares)
        if not team.total(np.abs(shares - before).max(initial=0) >= _SETTLED):
            break
    return np.asarray((shares * volume / team.sum(shares * volumes) + _LEAST) / (1 + _LEAST))


def _mean_flux(runs: Sequence[Run], part: Partition) -> Floats:
    count, some = len(runs[0].times), runs[:: 1 + len(runs) // 12]
    moments, found = slice(count // 3, None, 1 + count // 12), np.zeros(len(part.places))
    for rows in blocks(len(part.mesh.open_faces), 400):
        own = slice(*np.searchsorted(part.places, [rows.start, rows.stop]))
        if len(places := part.places[own]):
            span = slice(places[0], places[-1] + 1)
            flux = sum(run.read("phi", moments, span).mean(0, float) for run in some)
            found[own] = np.asarray(flux)[places - span.start] / len(some)
    return found
