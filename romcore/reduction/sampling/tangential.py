"""Refitting an estimate of whole-mesh sums for the few of their combinations that a step reads.

A step moves along the manifold's tangents at its own state, and is blind to any error across them.
Kriging spends its sample on every direction at every state, and so needs several times the cells.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from romcore.kernels.arrays import Floats

_RIDGE = 3e-4  # towards kriging, where a direction that every example reads counts as one
_ITERATIONS = 40


def along_tangents(
    white: Floats, sums: Floats, bases: Floats, responses: Floats, ends: Sequence[int]
) -> Floats:
    """`responses`, changed so that sums - white @ responses is least along each example's `bases`.

    The columns of `white` (examples, values) are orthonormal, as are those of each of `bases`
    (examples, sums, latent). The values up to each of `ends` are fitted without the later ones, so
    that they are a sample too.
    """
    white, left, responses = (a.astype(np.float32) for a in (white, sums, responses))
    for first, last in pairwise([0, *ends]):
        own = np.ascontiguousarray(white[:, first:last])
        responses[first:last] += _correction(own, left - own @ responses[first:last], bases)
        left -= own @ responses[first:last]
    return responses


def _correction(white: Floats, deviations: Floats, bases: Floats) -> Floats:
    shape = white.shape[1], deviations.shape[1]
    some = np.hstack(list(bases[:: 1 + len(bases) // 200]))
    usual = some @ some.T * (bases.shape[2] / some.shape[1])
    balance = np.linalg.inv(usual + _RIDGE * np.eye(len(usual))).astype(np.float32)

    def seen(rows: Floats) -> Floats:
        return np.asarray(
            white.T @ (bases @ (rows[:, None] @ bases).swapaxes(1, 2))[..., 0]
        ).ravel()

    def normal(flat: Floats) -> Floats:
        return seen(white @ flat.reshape(shape)) + _RIDGE * flat

    operator, preconditioner = (
        LinearOperator((np.prod(shape),) * 2, apply, dtype=np.float32)
        for apply in (normal, lambda flat: flat.reshape(shape) @ balance)
    )
    found, _ = cg(operator, seen(deviations), rtol=1e-3, maxiter=_ITERATIONS, M=preconditioner)
    return np.asarray(found.reshape(shape))
