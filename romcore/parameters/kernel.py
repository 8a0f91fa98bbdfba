"""A Gaussian process over the parameters: how much some runs leave unknown of another."""

import numpy as np

from romcore.kernels.arrays import Floats


def matern(a: Floats, b: Floats) -> Floats:
    """The covariance of order 5/2 between the rows of `a` and those of `b`."""
    way = np.sqrt(5) * np.linalg.norm(a[:, None] - b, axis=2)
    return np.asarray((1 + way + way**2 / 3) * np.exp(-way))


def unexplained(taken: Floats, places: Floats) -> Floats:
    """The standard deviation at each of `places`, given the values at those `taken`."""
    across = matern(taken, places)
    explained = across * np.linalg.solve(matern(taken, taken) + 1e-10 * np.eye(len(taken)), across)
    return np.sqrt(np.maximum(1 - explained.sum(axis=0), 0))


def posterior(taken: Floats, places: Floats) -> Floats:
    """The covariance among the `places`, given the values at those `taken`."""
    across, own = matern(taken, places), matern(taken, taken) + 1e-10 * np.eye(len(taken))
    among = np.vstack([matern(place[None], places) for place in places])
    return among - across.T @ np.linalg.solve(own, across)
