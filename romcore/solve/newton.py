"""Gauss-Newton and Levenberg-Marquardt as one compiled loop, over a run of time steps."""

from typing import Any, NamedTuple

import numpy as np

from romcore.arrays import Floats
from romcore.compiled import formula, kernel
from romcore.lanes import LANES
from romcore.physics.state import PRESSURE, SCALAR, WIDTH
from romcore.physics.systems import is_physical
from romcore.solve.options import Options
from romcore.solve.system import System, linearise, place, remember, set_boundary

OK, DIVERGED, UNPHYSICAL = 0, 1, 2
NO_DEFECT = np.zeros((0, 0, WIDTH), np.float32)
# A decoded shock may undershoot in a few cells of a sound solution, but not in this many.
UNPHYSICAL_SHARE = 0.1


class Steps(NamedTuple):
    """A run of time steps on one submesh."""

    path: Floats  # (2 + steps, latent): the two states before, then `bends`, overwritten
    given: Floats  # (1 + steps or 1, boundary faces, 5)
    defect: Floats  # (steps or 0, sample, 5)
    bound: float  # no latent variable of a sound solution is larger
    residuals: Floats  # (steps,), written: |r| at the minimum
    evaluations: Floats  # (steps,), written


class Newton(NamedTuple):
    adaptive: bool  # Levenberg-Marquardt: undo a step that raises the residual, and damp more
    damping: float
    iterations: int
    tolerance: float
    normal: Floats  # (latent + 1, latent + 1): [J r]^T [J r] at the last accepted point
    factor: Floats  # (latent, latent)
    vectors: Floats  # (3, latent): the accepted point, the evaluated point, the update


def make_newton(options: Options, size: int) -> Newton:
    return Newton(
        options.optimizer == "levenberg-marquardt",
        options.damping,
        options.iterations,
        options.tolerance,
        np.zeros((size + 1, size + 1)),
        np.zeros((size, size)),
        np.zeros((3, size)),
    )


@kernel
def advance(system: System, newton: Newton, steps: Steps) -> tuple[int, int]:
    """Solve the steps in turn. Returns how many succeeded, and why the next one did not."""
    path, shift = steps.path, newton.vectors[2]
    set_boundary(system, steps.given[0])
    linearise(system, path[1])
    for variable in range(len(shift)):
        shift[variable] = 0.0
    for step in range(len(steps.residuals)):
        remember(system, shift)
        begin_step(system, steps, step)
        latent = path[step + 2]
        steps.residuals[step], steps.evaluations[step] = _minimise(
            system, newton, latent, path[step + 1]
        )
        status = judge(system, latent, steps.bound)
        if status != OK:
            return step, status
        for variable in range(len(shift)):
            shift[variable] = latent[variable] - newton.vectors[1, variable]
    return len(steps.residuals), OK


@kernel
def begin_step(system: System, steps: Steps, step: int) -> None:
    """Set the step's boundary values and defect, and guess its state by extrapolation."""
    if len(steps.given) > 1:
        set_boundary(system, steps.given[step + 1])
    if len(steps.defect):
        for cell in range(len(system.work.history)):
            for equation in range(WIDTH):
                system.work.history[cell, equation] -= steps.defect[step, cell, equation]
    for variable in range(steps.path.shape[1]):
        steps.path[step + 2, variable] += (
            2 * steps.path[step + 1, variable] - steps.path[step, variable]
        )


@kernel
def judge(system: System, latent: Floats, bound: float) -> int:
    """Whether the state last evaluated, which is at or next to `latent`, can be a solution."""
    sample = system.flow.state[: len(system.work.history), :, 0]
    return verdict(system.scheme.fluid, sample, latent, bound)


@formula
def verdict(fluid: Any, sample: Floats, latent: Floats, bound: float) -> int:
    """OK, DIVERGED or UNPHYSICAL, given the states (cells, 5) of the sample."""
    for value in latent:
        if not abs(value) < bound:
            return DIVERGED
    bad = 0
    for cell in range(len(sample)):
        bad += not is_physical(fluid, sample[cell, PRESSURE], sample[cell, SCALAR])
    return UNPHYSICAL if bad > UNPHYSICAL_SHARE * len(sample) else OK


@formula
def _minimise(
    system: System, newton: Newton, latent: Floats, previous: Floats
) -> tuple[float, int]:
    """Improve `latent` in place. Returns |r| and the number of evaluations."""
    accepted, evaluated, update = newton.vectors[0], newton.vectors[1], newton.vectors[2]
    damping, best, left = newton.damping, np.inf, np.nan
    for iteration in range(1, newton.iterations + 1):
        _copy(latent, evaluated)
        cost = linearise(system, latent)
        improved = cost < best if newton.adaptive else cost < np.inf
        if improved:
            best, damping = cost, max(newton.damping, damping / 10)
            _copy(latent, accepted)
            keep_normal_equations(system.work.gram, newton)
        elif best < np.inf:
            damping = max(10 * damping, 1e-3)
        else:  # the guess itself overflows: retreat to the last state
            _copy(previous, latent)
            continue
        left = damped_update(newton, damping)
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
    cost = linearise(system, latent)
    if not cost < np.inf:
        latent[0] = np.nan
    return np.sqrt(cost), newton.iterations + 1


@formula
def _copy(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@formula
def keep_normal_equations(gram: Floats, newton: Newton) -> None:
    """The lower triangle of J^T J, with J^T r and r^T r as its last row."""
    size = len(newton.factor)
    newton.normal[size, size] = gram[0, 0, 0]
    for i in range(size):
        part, lane = place(i)
        newton.normal[size, i] = gram[part * LANES + lane, 0, 0]
        for j in range(i + 1):
            other, other_lane = place(j)
            newton.normal[i, j] = gram[part * LANES + lane, other, other_lane]


@formula
def damped_update(newton: Newton, damping: float) -> float:
    """Solve (J^T J + damping mean(diag) I) update = -J^T r; return the |r| that it predicts."""
    normal, factor, update = newton.normal, newton.factor, newton.vectors[2]
    size, shift = len(factor), 1e-300
    for i in range(size):
        shift += (damping + 1e-14) * normal[i, i] / size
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
