"""The residual of an explicit rule: r(z) = metric @ features(z) - target.

The fluxes of such a rule do not depend on z, so a step evaluates them once and without derivatives,
however many latent variables there are. The rest of r is linear in the decoder's features, so its
norm over the whole mesh comes from a small matrix.
"""

from typing import NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.kernels.loops import each
from romcore.kernels.panels import PANEL, multiply
from romcore.reduction.manifold.decoder import TANGENTS, Decoder, decode_tangents, passes_for


class Target(NamedTuple):
    decoder: Decoder
    metric: Floats  # packed, from (rank, features)
    wanted: Floats  # (rank,)


def allocate_rows(metric: Floats, latent_size: int) -> Floats:
    return aligned_zeros((passes_for(latent_size), len(metric) * PANEL, LANES), np.float32)


@formula
def measure(target: Target, latent: Floats, first: int, rows: Floats) -> None:
    """The metric times the features, with derivatives by latent[first : first + 7]."""
    decode_tangents(target.decoder, latent, first)
    multiply(target.metric, 1 + len(latent) - first, target.decoder.values, rows)


@formula
def deviation(target: Target, latent: Floats, rows: Floats) -> None:
    for part in range(len(rows)):
        measure(target, latent, part * TANGENTS, rows[part])
    for row in each(len(target.wanted)):
        rows[0, row, 0] -= target.wanted[row]
