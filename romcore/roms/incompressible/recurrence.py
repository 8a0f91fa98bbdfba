"""The solver's own time scheme, taken over several of its steps at once.

The rate of the coefficients is split as F = J a + K a_before + N. The linear part holds what is
stiff, and follows the solver's recurrence exactly, step by step. N is smooth, so a parabola through
its last three values stands for it in between. The whole is one matrix.

The state is (a, d, N, N', N''): d is a's change in the last solver step, and a prime is a backward
difference over one stage.
"""

from typing import NamedTuple

import numpy as np

from romcore.fv.schemes import Schemes
from romcore.kernels.arrays import Floats

PARTS = 5  # of the state


class Recurrence(NamedTuple):
    matrix: Floats  # from the state to the change of a in a stage, and to the new d
    corrector: Floats  # (2,): what N''' adds to those, once the stage's end has shown it


def recurrence(schemes: Schemes, jacobians: Floats, step: float, count: int) -> Recurrence:
    """For a stage of `count` steps, with `jacobians` (J, K)."""
    cubic = _responses(schemes, np.zeros((2, 1, 1)), step, count)[:, -1]
    return Recurrence(_responses(schemes, jacobians, step, count)[:, : -len(jacobians[0])], cubic)


def _responses(schemes: Schemes, jacobians: Floats, step: float, count: int) -> Floats:
    """Each scheme is (new a - old a + older a_before) / dt = theta F_new + (1 - theta) F_old."""
    new, old, older = (1.5, 2.0, 0.5) if schemes.time == "backward" else (1.0, 1.0, 0.0)
    theta = 1 / (1 + schemes.off_centring) if schemes.time == "CrankNicolson" else 1.0
    (implicit, lagged), step = jacobians, float(step)
    identity = np.eye(len(implicit), dtype=implicit.dtype)
    inverse = np.linalg.inv(new * identity - step * theta * implicit)
    from_now = inverse @ (old * identity + step * (theta * lagged + (1 - theta) * implicit))
    from_before = inverse @ (step * (1 - theta) * lagged - older * identity)

    # echoes[1 + n] is what is left of a unit change of a, n steps later.
    echoes = [0 * identity, identity, from_now]
    while len(echoes) < count + 2:
        echoes.append(from_now @ echoes[-1] + from_before @ echoes[-2])
    x = np.arange(count + 1) / count
    newton = np.array([x**0, x, x * (x + 1) / 2, x * (x + 1) * (x + 2) / 6])
    forcing = (step * (theta * newton[:, 1:] + (1 - theta) * newton[:, :-1])).astype(identity.dtype)

    def after(steps: int) -> Floats:
        earlier = echoes[steps] @ from_before
        past = np.array(echoes[steps::-1])
        forced = np.tensordot(np.pad(forcing[:, :steps], [(0, 0), (0, 1)]), past, axes=1) @ inverse
        return np.hstack([echoes[steps + 1] + earlier - identity, -earlier, *forced])

    last = after(count)
    return np.vstack([last, last - after(count - 1)])
