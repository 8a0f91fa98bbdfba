"""Gradients in cells: `Gauss linear`, `leastSquares` and `reconstruct`, `cellLimited` or not."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from romcore.fv.mesh.submesh import Stencil
from romcore.fv.mesh.vectors import Vector, row, scale, subtract
from romcore.fv.schemes import GradientScheme
from romcore.fv.terms.flow import (
    Flow,
    Gradient,
    Level,
    Place,
    Scheme,
    along,
    gain,
    read,
    read_tensor,
)
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import if_positive, load, maximum, minimum, store
from romcore.kernels.loops import anywhere, each, lower_at, raise_at, within

Counts: TypeAlias = tuple[int, int]  # of the inner and the boundary faces that are read
_SMALL = 1e-15
_ABOVE, _BELOW, _SHARE = 0, 3, 6  # columns of `Flow.bounds`


def gradient_weights(stencil: Stencil, scheme: GradientScheme) -> Gradient:
    method = {"Gauss": _gauss, "leastSquares": _least_squares, "reconstruct": _reconstruct}
    left, right, outer = map(np.ascontiguousarray, method[scheme.method](stencil))
    along_z = any(own[:, 2].any() for own in (left, right, outer))
    return Gradient(left, right, outer, float(scheme.limit), along_z)


def _gauss(stencil: Stencil) -> list[Floats]:
    """A cell's face areas sum to zero, so its own value can be taken from each face's."""
    _, inner, boundary, per_volume = stencil
    return [
        (inner.area * (1 - inner.weight) * per_volume[inner.left])[:, None] * inner.normal,
        (inner.area * inner.weight * per_volume[inner.right])[:, None] * inner.normal,
        (boundary.area * per_volume[boundary.left])[:, None] * boundary.normal,
    ]


def _least_squares(stencil: Stencil) -> list[Floats]:
    """Each jump counts by its face's area over its squared length."""
    _, inner, boundary, per_volume = stencil
    sides = [
        (inner.left, inner.span, inner.area * (1 - inner.weight)),
        (inner.right, inner.span, inner.area * inner.weight),
        (boundary.left, boundary.normal / boundary.delta_coefficient[:, None], boundary.area),
    ]
    weighted = [
        (c, span, (area / np.square(span).sum(1))[:, None] * span) for c, span, area in sides
    ]
    return _fit(weighted, len(per_volume))


def _reconstruct(stencil: Stencil) -> list[Floats]:
    """The vector that best gives the faces' normal slopes, each counted by its area.

    On a skewed face the slope's correction is taken from the cell's own gradient.
    """
    _, inner, boundary, per_volume = stencil
    weight, outer = (
        (own.area * own.delta_coefficient)[:, None] * own.normal for own in (inner, boundary)
    )
    sides = [
        (inner.left, inner.span, weight),
        (inner.right, inner.span, weight),
        (boundary.left, boundary.normal / boundary.delta_coefficient[:, None], outer),
    ]
    return _fit(sides, len(per_volume))


def _fit(sides: Sequence[tuple[Ints, Floats, Floats]], n_cells: int) -> list[Floats]:
    """Each side has its cells, the spans of its jumps, and the vectors that weigh them."""
    moments = np.zeros((n_cells, 3, 3))
    for cells, span, weight in sides:
        np.add.at(moments, cells, weight[:, :, None] * span[:, None])
    inverses = np.linalg.pinv(moments, rcond=1e-10)
    return [np.einsum("fij,fj->fi", inverses[cells], weight) for cells, _, weight in sides]


@formula
def gradient(
    stencil: Stencil, weights: Gradient, level: Level, place: Place, result: Any, bounds: Any
) -> None:
    """In as many cells as `result` has rows. Any in the outer ring are partial.

    A scalar's are in every third column, and the others are left as they were.
    """
    _, inner, boundary, _ = stencil
    width, counts = place[1], (len(inner.left), len(boundary.left))
    if len(result) == stencil.n_sample:
        counts = inner.sampled, boundary.sampled
    for cell in each(len(result)):
        for column in range(0, 9, 4 - width):
            store(result, cell, column, 0.0)
    for face in each(counts[0]):
        jump = jump_across(stencil, level, place, face)
        _gain_outer(weights, result, inner.left[face], row(weights.left, face), jump, width)
        _gain_outer(weights, result, inner.right[face], row(weights.right, face), jump, width)
    for face in each(counts[1]):
        jump = jump_to_boundary(stencil, level, place, face)
        _gain_outer(weights, result, boundary.left[face], row(weights.outer, face), jump, width)
    if weights.limit > 0:
        _find_bounds(stencil, counts, level, place, bounds)
        _limit(stencil, counts, 1.0 / weights.limit - 1.0, result, bounds)


@formula
def pressure_gradient(scheme: Scheme, flow: Flow, velocity: Place, outflow: Any) -> None:
    stencil, grad_p = scheme.stencil, scheme.grad_p
    for face in each(stencil.inner.sampled):
        jump = jump_across(stencil, flow.now, (scheme.pressure[0], 1), face)[0]
        gain(outflow, stencil.inner.left[face], velocity, scale(jump, row(grad_p.left, face)))
        gain(outflow, stencil.inner.right[face], velocity, scale(jump, row(grad_p.right, face)))
    for face in each(stencil.boundary.sampled):
        jump = jump_to_boundary(stencil, flow.now, (scheme.pressure[0], 1), face)[0]
        gain(outflow, stencil.boundary.left[face], velocity, scale(jump, row(grad_p.outer, face)))


@formula
def jump_across(stencil: Stencil, level: Level, place: Place, face: Any) -> Vector:
    left, right = stencil.inner.left[face], stencil.inner.right[face]
    return subtract(read(level.cells, right, place), read(level.cells, left, place))


@formula
def jump_to_boundary(stencil: Stencil, level: Level, place: Place, face: Any) -> Vector:
    cell = stencil.boundary.left[face]
    return subtract(read(level.on_boundary, face, place), read(level.cells, cell, place))


@formula
def _gain_outer(
    weights: Gradient, result: Any, cell: Any, vector: Vector, jump: Vector, width: int
) -> None:
    gain(result, cell, (0, width), scale(vector[0], jump))
    gain(result, cell, (3, width), scale(vector[1], jump))
    if weights.along_z:
        gain(result, cell, (6, width), scale(vector[2], jump))


@formula
def _find_bounds(stencil: Stencil, counts: Counts, level: Level, place: Place, bounds: Any) -> None:
    """How far each cell's neighbours lie above and below it."""
    _, inner, boundary, _ = stencil
    for cell in each(len(bounds)):
        for column in range(9):
            store(bounds, cell, column, 1.0 * (column >= _SHARE))
    for face in each(counts[0]):
        jump = jump_across(stencil, level, place, face)
        _widen(bounds, inner.left[face], jump)
        _widen(bounds, inner.right[face], scale(-1.0, jump))
    for face in each(counts[1]):
        _widen(bounds, boundary.left[face], jump_to_boundary(stencil, level, place, face))


@formula
def _widen(bounds: Any, cell: Any, jump: Vector) -> None:
    for component in range(3):
        raise_at(bounds, cell, _ABOVE + component, jump[component])
        lower_at(bounds, cell, _BELOW + component, jump[component])


@formula
def _limit(stencil: Stencil, counts: Counts, slack: float, result: Any, bounds: Any) -> None:
    """Shorten each component's gradient until it passes no bound at any of the cell's faces."""
    _, inner, boundary, _ = stencil
    for face in each(counts[0]):
        arm = row(inner.arm, face)
        _shorten(result, bounds, slack, inner.left[face], arm)
        _shorten(result, bounds, slack, inner.right[face], subtract(arm, row(inner.span, face)))
    for face in each(counts[1]):
        _shorten(result, bounds, slack, boundary.left[face], row(boundary.arm, face))
    for cell in each(len(result)):
        for column in range(9):
            share = load(bounds, cell, _SHARE + column % 3)
            store(result, cell, column, share * load(result, cell, column))


@formula
def _shorten(result: Any, bounds: Any, slack: float, cell: Any, arm: Vector) -> None:
    if not anywhere(cell < len(result)):
        return
    own = within(cell, len(result))
    reach = along(arm, read_tensor(result, own, 3))
    for component in range(3):
        above, below = load(bounds, own, _ABOVE + component), load(bounds, own, _BELOW + component)
        room = if_positive(reach[component], above, -below) + slack * (above - below)
        length = abs(reach[component])
        share = if_positive(length - _SMALL, minimum(room / maximum(length, _SMALL), 1.0), 1.0)
        lower_at(bounds, cell, _SHARE + component, share)
