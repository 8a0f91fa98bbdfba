"""The values on boundary faces, from the conditions and the cells behind them."""

from typing import Any

import numpy as np

from romcore.fv.boundary import FREESTREAM, NORMAL_INFLOW, SLIP, TOTAL_PRESSURE, imposed
from romcore.fv.mesh.vectors import Number, Vector, add, cross, dot, row, scale, subtract
from romcore.fv.terms.flow import Flow, Level, Place, Scheme, Tensor, mix, read, transpose, write
from romcore.fv.terms.gradient import jump_to_boundary
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import if_positive, load, root, store
from romcore.kernels.loops import anywhere, each

_ROUNDS = 4  # in which a freestream face's value and its share of the stream settle together


@formula
def set_boundary_values(scheme: Scheme, flow: Flow, level: Level, place: Place, count: int) -> None:
    faces = scheme.stencil.boundary
    for face in each(count):
        kind, leaving = scheme.kinds[face, place[0]], load(flow.boundary_flux, face, 0)
        inside, given = read(level.cells, faces.left[face], place), read(level.given, face, place)
        if place[1] > 1:
            inside = _constrained(scheme, flow, place, face, inside, given)
        value = (
            imposed(kind, given[0], inside[0], leaving),
            imposed(kind, given[1], inside[1], leaving),
            imposed(kind, given[2], inside[2], leaving),
        )
        write(level.on_boundary, face, place, value)


@formula
def _constrained(
    scheme: Scheme, flow: Flow, place: Place, face: Any, inside: Vector, given: Vector
) -> Vector:
    """The velocity on a face whose condition fixes only a part of it."""
    faces, variant = scheme.stencil.boundary, scheme.variants[face, place[0]]
    normal, entering = (
        row(faces.normal, face),
        if_positive(-load(flow.boundary_flux, face, 0), 1.0, 0.0),
    )
    across = scale(dot(inside, normal), normal)
    value = subtract(inside, scale(1.0 * (scheme.kinds[face, place[0]] == SLIP), across))
    value = mix(entering * (1.0 * (variant == NORMAL_INFLOW)), across, value)
    if anywhere(variant == FREESTREAM):
        blended = given
        for _ in range(_ROUNDS):
            blended = mix(0.5 - 0.5 * _cosine(blended, normal), given, inside)
        value = mix(1.0 * (variant == FREESTREAM), blended, value)
    if len(scheme.turns):  # the solver turns the velocity of the step before
        old = read(flow.before.cells, faces.left[face], place)
        value = add(value, subtract(turned(row(scheme.turns, face), old), old))
    return value


@formula
def _cosine(velocity: Vector, normal: Vector) -> Number:
    return dot(velocity, normal) / (root(dot(velocity, velocity)) + 1e-300)


@formula
def set_boundary_pressure(scheme: Scheme, flow: Flow, velocity: Place) -> None:
    """Flow that enters at a total pressure has that less |U|^2 / 2.

    A free stream's is the more fixed, the straighter the flow leaves.
    """
    faces, now, column = scheme.stencil.boundary, flow.now, scheme.pressure[0]
    for face in each(faces.sampled):
        kind, leaving = scheme.kinds[face, column], load(flow.boundary_flux, face, 0)
        given, speed = load(now.given, face, column), read(now.on_boundary, face, velocity)
        inside = load(now.cells, faces.left[face], column)
        static = given - if_positive(-leaving, 0.5 * dot(speed, speed), 0.0)
        value = if_positive(
            1.0 * (kind == TOTAL_PRESSURE), static, imposed(kind, given, inside, leaving)
        )
        share = 1.0 * (scheme.variants[face, column] == FREESTREAM)
        share = share * (0.5 + 0.5 * _cosine(speed, row(faces.normal, face)))
        store(now.on_boundary, face, column, value + share * (given - inside))


@formula
def normal_jump(scheme: Scheme, flow: Flow, level: Level, place: Place, face: Any) -> Vector:
    """What gives the normal derivative. On a wedge it is half the jump to the turned cell."""
    jump = jump_to_boundary(scheme.stencil, level, place, face)
    if place[1] > 1 and len(scheme.turns):
        turn, old = (
            row(scheme.turns, face),
            read(flow.before.cells, scheme.stencil.boundary.left[face], place),
        )
        once = turned(turn, old)
        jump = add(jump, scale(0.5, subtract(add(turned(turn, once), old), scale(2.0, once))))
    return jump


@formula
def turned(turn: Vector, vector: Vector) -> Vector:
    """Rodrigues's rotation."""
    first = cross(turn, vector)
    return add(
        add(vector, first), scale(1.0 / (1.0 + root(1.0 - dot(turn, turn))), cross(turn, first))
    )


@formula
def turned_tensor(turn: Vector, tensor: Tensor) -> Tensor:
    half = transpose((turned(turn, tensor[0]), turned(turn, tensor[1]), turned(turn, tensor[2])))
    return transpose((turned(turn, half[0]), turned(turn, half[1]), turned(turn, half[2])))


def wedge_turns(normals: Floats, is_wedge: Any) -> Floats:
    """`Scheme.turns`. A wedge straddles a coordinate plane, as OpenFOAM demands."""
    if not is_wedge.any():
        return np.zeros((0, 3))
    centres = np.sign(normals) * (np.abs(normals) == np.abs(normals).max(axis=1, keepdims=True))
    return np.ascontiguousarray(np.cross(centres, normals) * is_wedge[:, None])
