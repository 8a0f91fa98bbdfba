"""The five numbers of a cell that a flux reads: velocity, pressure, and T or nut.

Equations come in the same order: momentum, mass, and energy where there is one.
"""

from typing import Any, NamedTuple, TypeAlias

from romcore.fv.mesh.vectors import Number, Vector
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import load, store
from romcore.kernels.loops import add_at

WIDTH = 5
PRESSURE, SCALAR = 3, 4
State: TypeAlias = tuple[Number, Number, Number, Number, Number]


class Face(NamedTuple):
    """One row of `romcore.fv.mesh.submesh.Faces`."""

    normal: Vector
    weight: Number
    delta_coefficient: Number


@formula
def velocity(state: State) -> Vector:
    return state[0], state[1], state[2]


@formula
def join(vector: Vector, fourth: Number, fifth: Number) -> State:
    return vector[0], vector[1], vector[2], fourth, fifth


@formula
def combine(x: Number, a: State, y: Number, b: State) -> State:
    """x a + y b"""
    return (
        x * a[0] + y * b[0],
        x * a[1] + y * b[1],
        x * a[2] + y * b[2],
        x * a[3] + y * b[3],
        x * a[4] + y * b[4],
    )


@formula
def read(array: Any, at: Any) -> State:
    return (
        load(array, at, 0),
        load(array, at, 1),
        load(array, at, 2),
        load(array, at, 3),
        load(array, at, 4),
    )


@formula
def write(array: Any, at: Any, state: State) -> None:
    store(array, at, 0, state[0])
    store(array, at, 1, state[1])
    store(array, at, 2, state[2])
    store(array, at, 3, state[3])
    store(array, at, 4, state[4])


@formula
def accumulate(array: Any, at: Any, factor: Number, state: State) -> None:
    """A row past the end, such as a cell outside the sample, is passed over."""
    add_at(array, at, 0, factor * state[0])
    add_at(array, at, 1, factor * state[1])
    add_at(array, at, 2, factor * state[2])
    add_at(array, at, 3, factor * state[3])
    add_at(array, at, 4, factor * state[4])
