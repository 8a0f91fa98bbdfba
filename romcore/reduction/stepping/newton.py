"""Gauss-Newton and Levenberg-Marquardt as one compiled loop, for any step rule."""

from typing import Any, NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import LANES, aligned_zeros, load, store
from romcore.reduction.manifold.decoder import TANGENTS, passes_for
from romcore.reduction.stepping.stepper import linearise
from romcore.reduction.stepping.steps import Steps


class Newton(NamedTuple):
    adaptive: bool  # Levenberg-Marquardt: undo a step that raises the residual, and damp more
    damping: float
    iterations: int  # none, if the first guess is the minimum
    tolerance: float
    gram: Floats  # (passes * 8, passes, 8): rows^T rows, at the point last evaluated
    normal: Floats  # (latent + 1, latent + 1): [J r]^T [J r] at the last accepted point
    factor: Floats  # (latent, latent)
    vectors: Floats  # (3, latent): the accepted point, the evaluated point, the update


def make_newton(
    size: int, *, adaptive: bool, damping: float, iterations: int, tolerance: float
) -> Newton:
    gram = aligned_zeros((passes_for(size) * LANES, passes_for(size), LANES))
    matrices = np.zeros((size + 1, size + 1)), np.zeros((size, size)), np.zeros((3, size))
    return Newton(adaptive, damping, iterations, tolerance, gram, *matrices)


@formula
def minimise(newton: Newton, rule: Any, steps: Steps, step: int) -> None:
    if not newton.iterations:
        return
    latent = steps.path[step + 2]
    steps.residuals[step], steps.evaluations[step] = _minimise(
        rule, newton, latent, steps.path[step + 1]
    )
    for variable in range(len(latent)):
        steps.shift[variable] = latent[variable] - newton.vectors[1, variable]


@formula
def _minimise(rule: Any, newton: Newton, latent: Floats, previous: Floats) -> tuple[float, int]:
    """Improve `latent` in place. Returns |r| and the number of evaluations."""
    accepted, evaluated, update = newton.vectors[0], newton.vectors[1], newton.vectors[2]
    damping, best, left = newton.damping, np.inf, np.nan
    for iteration in range(1, newton.iterations + 1):
        _copy(latent, evaluated)
        cost = _cost(rule, newton.gram, latent)
        improved = cost < best if newton.adaptive else cost < np.inf
        if improved:
            best, damping = cost, max(newton.damping, damping / 10)
            _copy(latent, accepted)
            _keep_normal_equations(newton.gram, newton)
        elif best < np.inf:
            damping = max(10 * damping, 1e-3)
        else:  # the guess itself overflows: retreat to the last state
            _copy(previous, latent)
            continue
        left = _damped_update(newton, damping)
        length = 0.0
        for variable in range(len(latent)):
            latent[variable] = accepted[variable] + update[variable]
            length += update[variable] ** 2
        if improved and length < newton.tolerance**2:
            return left, iteration
    # The history for the next step is extrapolated from the last evaluation, so make that close.
    if newton.adaptive and best < np.inf:
        _copy(accepted, latent)
    _copy(latent, evaluated)
    cost = _cost(rule, newton.gram, latent)
    if not cost < np.inf:
        latent[0] = np.nan
    return np.sqrt(cost), newton.iterations + 1


@formula
def _cost(rule: Any, gram: Floats, latent: Floats) -> float:
    """|r|^2, with the products of r and its derivatives left in `gram`."""
    linearise(rule, latent)
    rows = rule.rows
    for part in range(len(rows)):
        for other in range(part + 1):
            for lane in range(0, min(LANES, 1 + len(latent) - part * TANGENTS), 4):
                a = b = c = d = 0.0  # four sums at once, since each must wait for its last term
                for row in range(rows.shape[1]):
                    own, factors = load(rows, other, row), rows[part, row, lane:]
                    a, b = a + factors[0] * own, b + factors[1] * own
                    c, d = c + factors[2] * own, d + factors[3] * own
                first = part * LANES + lane
                store(gram, first, other, a)
                store(gram, first + 1, other, b)
                store(gram, first + 2, other, c)
                store(gram, first + 3, other, d)
    return gram[0, 0, 0]


@formula
def _place(variable: int) -> tuple[int, int]:
    """The pass and the lane that hold derivatives by a latent variable."""
    return variable // TANGENTS, 1 + variable % TANGENTS


@formula
def _copy(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@formula
def _keep_normal_equations(gram: Floats, newton: Newton) -> None:
    """The lower triangle of J^T J, with J^T r and r^T r as its last row."""
    size = len(newton.factor)
    newton.normal[size, size] = gram[0, 0, 0]
    for i in range(size):
        part, lane = _place(i)
        newton.normal[size, i] = gram[part * LANES + lane, 0, 0]
        for j in range(i + 1):
            other, other_lane = _place(j)
            newton.normal[i, j] = gram[part * LANES + lane, other, other_lane]


@formula
def _damped_update(newton: Newton, damping: float) -> float:
    """Solve (J^T J + damping mean(diag) I) update = -J^T r; return the |r| that it predicts."""
    size, shift = len(newton.factor), 1e-300
    for i in range(size):
        shift += (damping + 1e-14) * newton.normal[i, i] / size
    return solve_normal_equations(newton.normal, shift, newton.factor, newton.vectors[2])


@formula
def solve_normal_equations(normal: Floats, shift: float, factor: Floats, update: Floats) -> float:
    """With `normal` as in `Newton`, and `shift` added to its diagonal. Returns the |r| left."""
    size = len(factor)
    for i in range(size):
        for j in range(i + 1):
            total = normal[i, j] + shift * (i == j)
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(total) if i == j else total / factor[j, j]
    left = normal[size, size]
    for i in range(size):
        total = -normal[size, i]
        for k in range(i):
            total -= factor[i, k] * update[k]
        update[i] = total / factor[i, i]
        left -= update[i] ** 2
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            update[i] -= factor[k, i] * update[k]
        update[i] /= factor[i, i]
    return np.sqrt(max(left, 0.0))
