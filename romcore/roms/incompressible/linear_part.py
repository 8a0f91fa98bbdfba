"""The linear part of the coefficients' rates, which a stage takes as the solver would."""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from romcore.kernels.arrays import Floats
from romcore.reduction.model import LocalRom, Model
from romcore.roms.incompressible.operators import Dynamics, regressors
from romcore.roms.incompressible.whole_mesh import WholeMesh

_DIFFERENCE_STEP = 2e-4  # of a state's size, which is about one


def linearised(model: Model, rom: LocalRom, whole: WholeMesh, shares: Floats) -> Dynamics:
    """The local ROM's dynamics with their linear part, taken at the runs' mean states.

    In those, the steps count by their `shares` (runs, steps).
    """
    shares = (shares / shares.sum(axis=1, keepdims=True))[:, :, None]
    dynamics, means = rom.operators, (shares * rom.coefficients).sum(axis=1)
    count, blends = dynamics.n_rates, [model.training_blend(run) for run in range(len(means))]
    pairs = zip(blends, rom.coefficients[:, :, count:], strict=True)
    terms = np.array([regressors(model.problem, blend, inputs) for blend, inputs in pairs])
    factors = _factors(np.concatenate(terms), len(model.parameters))
    by_run = (shares * terms).sum(axis=1) @ factors
    chosen = qr(by_run.T, pivoting=True, mode="r")[1][: factors.shape[1] + 1]

    levels = np.tile(means[None, chosen, None], (2, 1, 1 + 2 * count, 1))
    for level, moved in enumerate(1 + np.arange(2 * count).reshape(2, count)):
        levels[level, :, moved, np.arange(count)] += _DIFFERENCE_STEP
    _, rates = whole.rates([blends[run] for run in chosen], levels, np.arange(0), "Linear part")
    slopes = (rates[:, 1:, :count] - rates[:, :1, :count]) / _DIFFERENCE_STEP
    jacobians = slopes.reshape(-1, 2, count, count).swapaxes(2, 3)
    # Runs with schedules may all have about the same mean, which then tells nothing of the slopes.
    centre = by_run[chosen].mean(axis=0)
    spread = by_run[chosen, 1:] - centre[1:]
    ridge = spread.T @ spread + 0.01 * np.eye(spread.shape[1])
    slopes = np.linalg.solve(ridge, spread.T)
    mixing = np.vstack([1 / len(chosen) - centre[1:] @ slopes, slopes]).astype(np.float32)
    middle = blends[int(np.linalg.norm(by_run, axis=1).argmin())]
    return replace(
        dynamics,
        factors=factors,
        jacobians=np.tensordot(mixing, np.array(jacobians, np.float32), axes=1),
        lifting=whole.balance(middle).lifting,
    )


def _factors(terms: Floats, most: int) -> Floats:
    """From `terms` (states, terms), whose first is 1, to 1 and their main variations."""
    mean, sizes = terms.mean(axis=0), np.abs(terms).max(axis=0) + 1e-300
    _, spreads, directions = np.linalg.svd((terms - mean) / sizes, full_matrices=False)
    spreads /= np.sqrt(len(terms))
    kept = min(most, np.count_nonzero(spreads > 1e-3))
    varying = directions[:kept].T / sizes[:, None] / spreads[:kept]
    varying[0] -= mean @ varying
    return np.column_stack([np.eye(len(mean))[0], varying])
