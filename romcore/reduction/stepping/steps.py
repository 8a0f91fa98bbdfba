"""A run of time steps: what the loop, its rule and its optimiser all read and write."""

from typing import NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula
from romcore.kernels.loops import each

OK, DIVERGED, UNPHYSICAL = 0.0, 1.0, 2.0


class Steps(NamedTuple):
    path: Floats  # (2 + steps, latent): the two states before, then one for each step, written
    bound: float  # no latent variable of a sound solution is larger
    shift: Floats  # (latent,): from the point last evaluated to the step's solution
    residuals: Floats  # (steps,), written: |r| at the minimum
    evaluations: Floats  # (steps,), written
    statuses: Floats  # (steps,), written


def make_steps(recent: Floats, count: int, bound: float) -> Steps:
    path = np.vstack([recent, np.zeros((count, recent.shape[1]))]).astype(np.float64)
    return Steps(path, float(bound), np.zeros(recent.shape[1]), *np.zeros((3, count)))


@formula
def extrapolate(path: Floats, step: int, share: float) -> None:
    """Guess the state `share` of a step after the last one, on the line through the last two."""
    for variable in each(path.shape[1]):
        old = path[step + 1, variable]
        path[step + 2, variable] = old + share * (old - path[step, variable])
