"""One Gauss-Newton step of a steady solve. It minimises, over the way w from the guess,

    |r + J dw|^2 + sum_i ridge_i (w_i + dw_i)^2

The state's unknowns come first, and then the pressure's, in which r is linear. Each group's ridge
is the damping times its mean curvature.
"""

from typing import NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula, kernel
from romcore.reduction.stepping.newton import solve_normal_equations

DIFFERENCE_STEP = 1e-3  # of the runs' spread


class System(NamedTuple):
    moves: int  # the state's unknowns
    damping: float
    pressure_term: Floats  # (rows,): what the guess's pressure adds to r
    columns: Floats  # (rows, unknowns + 1): [J r]
    normal: Floats  # its products with itself, and the ridge's
    factor: Floats
    ridge: Floats
    way: Floats
    update: Floats


def make_system(pressure_term: Floats, by_pressure: Floats, count: int, damping: float) -> System:
    size = count + by_pressure.shape[1]
    columns = np.zeros((len(by_pressure), size + 1))
    columns[:, count:size] = by_pressure
    matrices = columns, np.zeros((size + 1, size + 1)), np.zeros((size, size))
    term = np.ascontiguousarray(pressure_term, np.float64)
    return System(count, float(damping), term, *matrices, *np.zeros((3, size)))


def improve(system: System, rows: Floats) -> tuple[float, float]:
    """Returns the length of the state's update, and the |r| that it should leave.

    `rows` is r without the pressure. Further columns, a difference step away, renew J.
    """
    _take_in(system, rows)
    np.matmul(system.columns.T, system.columns, out=system.normal)
    return _step(system)


@kernel
def _step(system: System) -> tuple[float, float]:
    normal, way, size = system.normal, system.way, len(system.way)
    for first, end in ((0, system.moves), (system.moves, size)):
        curvature = 0.0
        for i in range(first, end):
            curvature += normal[i, i] / (end - first)
        for i in range(first, end):
            system.ridge[i] = (system.damping + 1e-12) * curvature + 1e-300
    for i in range(size):
        normal[i, i] += system.ridge[i]
        normal[size, i] += system.ridge[i] * way[i]
    solve_normal_equations(normal, 0.0, system.factor, system.update)
    length = 0.0
    for i in range(size):
        way[i] += system.update[i]
        length += system.update[i] ** 2 * (i < system.moves)
    return np.sqrt(length), _left(system)


@kernel
def _take_in(system: System, rows: Floats) -> None:
    size = len(system.way)
    for row in range(len(rows)):
        own, value = system.columns[row], rows[row, 0] + system.pressure_term[row]
        for i in range(1, rows.shape[1]):
            own[i - 1] = (rows[row, i] - rows[row, 0]) / DIFFERENCE_STEP
        for i in range(system.moves, size):
            value += own[i] * system.way[i]
        own[size] = value


@formula
def _left(system: System) -> float:
    squares, size = 0.0, len(system.way)
    for row in range(len(system.columns)):
        value = system.columns[row, size]
        for i in range(size):
            value += system.columns[row, i] * system.update[i]
        squares += value * value
    return float(np.sqrt(squares))
