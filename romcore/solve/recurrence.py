"""The solver's own time scheme, taken over several of its steps at once.

The rate of the coefficients is split as F = J a + K a_before + N. The linear part holds what is
stiff, and follows the solver's recurrence exactly, step by step. N is smooth, so a parabola through
its last three values stands for it in between. The whole is one matrix.
"""

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.snapshots.schemes import Schemes

KEPT = 3  # values of N


def recurrence(schemes: Schemes, jacobians: Floats, step: float, count: int) -> Floats:
    """From (a, a_before, N now, `count` steps ago, twice as long ago) to the next (a, a_before).

    Each time scheme is (new a - old a + older a_before) / dt = theta F_new + (1 - theta) F_old.
    """
    new, old, older = (1.5, 2.0, 0.5) if schemes.time == "backward" else (1.0, 1.0, 0.0)
    theta = 1 / (1 + schemes.off_centring) if schemes.time == "CrankNicolson" else 1.0
    implicit, lagged = jacobians.astype(np.float64)
    identity = np.eye(len(implicit))
    inverse = np.linalg.inv(new * identity - step * theta * implicit)
    from_now = inverse @ (old * identity + step * (theta * lagged + (1 - theta) * implicit))
    from_before = inverse @ (step * (1 - theta) * lagged - older * identity)

    def remainder(done: int) -> Floats:
        x = done / count
        return np.array([0, 0, (x + 1) * (x + 2) / 2, -x * (x + 2), x * (x + 1) / 2])

    now, before = (np.kron(np.eye(2 + KEPT)[row], identity) for row in (0, 1))
    for done in range(count):
        forced = np.kron(
            theta * remainder(done + 1) + (1 - theta) * remainder(done), step * inverse
        )
        now, before = from_now @ now + from_before @ before + forced, now
    return np.vstack([now, before])
