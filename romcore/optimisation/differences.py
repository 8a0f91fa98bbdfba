"""Finite differences of second order that stay inside a range."""

import numpy as np

from romcore.kernels.arrays import Floats

STEP = 4e-3  # of the range. A solve is in single precision, which a shorter step would magnify


def stencil(place: Floats) -> tuple[Floats, Floats]:
    """Places in the unit box, and the matrix (axes, places) from values there to the gradient.

    The first place is the given one.
    """
    places, matrix = [place], np.zeros((len(place), 1 + 2 * len(place)))
    for axis, step in enumerate(STEP * np.eye(len(place))):
        inward = int(0 <= place[axis] < STEP) - int(1 - STEP < place[axis] <= 1)
        ways = (inward, 2 * inward) if inward else (1, -1)
        weights = inward * np.array([-1.5, 2.0, -0.5]) if inward else np.array([0.0, 0.5, -0.5])
        matrix[axis, [0, len(places), len(places) + 1]] = weights / STEP
        places += [place + way * step for way in ways]
    return np.array(places), matrix
