"""The narrowest interval that any linear estimate from the readings gives.

For an estimate g . readings, with g_c the part of g in column c, half the interval is

    t sqrt(sum |g_c|^2 noise_c^2) + sum |g_c| sqrt(n_c) bias_c

The model's error is smooth, and one in timing is shared, so all of it may push one way. The best g
is found by reweighted least squares. A further column only widens the choice of g.
"""

import numpy as np

from romcore.kernels.arrays import Floats, Ints

PRIOR = 1e-3  # the precision of knowing nothing, with which no system is singular
_ROUNDS = 60


def narrowest(
    jacobian: Floats, residuals: Floats, columns: Ints, noise: Floats, bias: Floats, quantile: float
) -> tuple[Floats, Floats]:
    """For each unknown: how far that estimate lies from the fit's, and half its interval."""
    counts, prior = np.bincount(columns), PRIOR * np.eye(jacobian.shape[1])
    grams = np.array([(own := jacobian[columns == c]).T @ own for c in range(len(counts))])
    reach, found = bias * np.sqrt(counts), []
    for wanted in np.eye(len(prior)):
        weights = 1 / (noise**2 + reach**2)
        for _ in range(_ROUNDS):
            way = np.linalg.solve(np.tensordot(weights, grams, axes=1) + prior, wanted)
            used, lengths = weights, weights * np.sqrt(np.maximum(grams @ way @ way, 0))
            spread = np.sqrt(np.square(lengths * noise).sum() + PRIOR * way @ way)
            weights = 1 / (noise**2 + reach * spread / (quantile * lengths + 1e-100))
        gain = used[columns] * (jacobian @ way)
        spread = max(spread, np.linalg.norm(gain * residuals))
        found.append([-gain @ residuals, quantile * spread + lengths @ reach])
    shifts, halves = np.array(found).T
    return shifts, halves
