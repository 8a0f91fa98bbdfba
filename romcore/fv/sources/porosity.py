"""Darcy and Forchheimer's resistance: (nu D + |U| F / 2) U, with tensors D and F."""

from collections.abc import Callable
from typing import Any

import numpy as np

from romcore.fv.mesh.vectors import add, dot, row, scale, subtract
from romcore.fv.terms.flow import Equation, Flow, Scheme, along, gain, read, trace
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import root
from romcore.kernels.loops import each


def resistances(constant: Callable[[str], float], viscosity: float) -> Floats:
    """The rows of nu D, and of F / 2."""
    darcy, forchheimer = ([[constant(n + a + b) for b in "xyz"] for a in "xyz"] for n in "df")
    return np.vstack([viscosity * np.array(darcy), 0.5 * np.array(forchheimer)])


@formula
def porosity(scheme: Scheme, equation: Equation, flow: Flow, source: int, outflow: Any) -> None:
    """The solver takes the tensor's trace with the new velocity, and the rest with the old."""
    numbers, place = equation.sources.numbers[source], equation.place
    darcy = row(numbers, 0), row(numbers, 1), row(numbers, 2)
    inertial = row(numbers, 3), row(numbers, 4), row(numbers, 5)
    for cell in each(scheme.stencil.n_sample):
        old, new = read(flow.before.cells, cell, place), read(flow.now.cells, cell, place)
        speed = root(dot(old, old))
        drag = add(along(old, darcy), scale(speed, along(old, inertial)))
        drag = add(drag, scale(trace(darcy) + speed * trace(inertial), subtract(new, old)))
        gain(outflow, cell, place, scale(equation.sources.cells[source, cell], drag))
