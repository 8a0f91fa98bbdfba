"""Blends of the runs, as further data for an autoencoder."""

import numpy as np
from scipy.stats import qmc

from romcore.kernels.arrays import Floats
from romcore.parameters.interpolation import Interpolant
from romcore.train.signals import widened

_MOST_BLENDED = 2**24  # numbers


def blended_trajectories(coefficients: Floats, interpolant: Interpolant, seed: int) -> Floats:
    """Trajectories between and a little beyond the runs, as (count, steps, modes).

    The runs alone are a few curves, between which a decoder is free to do anything.
    """
    low, high = widened(interpolant.nodes)
    wanted = max(4 * len(coefficients), 24 * len(low) ** 2)
    count = max(len(coefficients), min(wanted, _MOST_BLENDED // coefficients[0].size))
    points = low + (high - low) * qmc.Halton(len(low), seed=seed).random(count)
    if len(low) == 1:  # follow the spacing of the runs, which tells where the flow changes fast
        nodes = np.concatenate([low, np.sort(interpolant.nodes[:, 0]), high])
        places = np.linspace(0, len(nodes) - 1, count)
        points = np.interp(places, np.arange(len(nodes)), nodes)[:, None]
    weights = np.array([interpolant.weights(point) for point in points], dtype=np.float32)
    return np.tensordot(weights, coefficients, axes=1)
