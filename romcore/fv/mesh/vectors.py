"""Three-vectors as tuples, so that they live in registers and hold any kind of number."""

from typing import Any, TypeAlias

from romcore.kernels.compiled import formula

Number: TypeAlias = Any  # a float, or eight of them side by side (romcore.kernels.lanes)
Vector: TypeAlias = tuple[Number, Number, Number]


@formula
def row(array: Any, index: int) -> Vector:
    return array[index, 0], array[index, 1], array[index, 2]


@formula
def set_row(array: Any, index: int, a: Vector) -> None:
    array[index, 0], array[index, 1], array[index, 2] = a


@formula
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@formula
def subtract(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@formula
def scale(factor: Number, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@formula
def dot(a: Vector, b: Vector) -> Number:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@formula
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
