"""The implicit part of a transport equation, and its solution by Gauss-Seidel sweeps."""

from typing import Any, NamedTuple

import numpy as np

from romcore.fv.boundary import SLIP
from romcore.fv.compressible.balance import is_explicit, own_gradient
from romcore.fv.compressible.layout import zeros
from romcore.fv.mesh.submesh import Stencil
from romcore.fv.mesh.vectors import add, dot, scale, subtract
from romcore.fv.terms.convection.term import interpolation, watch
from romcore.fv.terms.diffusion import normal_slope
from romcore.fv.terms.flow import (
    Equation,
    Flow,
    Scheme,
    pass_out,
    pass_through,
    read,
    write,
)
from romcore.fv.terms.gradient import jump_across, jump_to_boundary
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import if_positive, lane_sum, load, store

LEFT, RIGHT, PASSED, CONDUCTANCE = range(4)  # the columns of a face
GIVEN = RIGHT  # a boundary face has no right cell
_TOLERANCE, _SWEEPS = 1e-4, 400  # of the first sweep's change


class Matrix(NamedTuple):
    """What passes a face is PASSED + LEFT dx_left + RIGHT dx_right, for a change dx of the field.

    On a boundary face, GIVEN is the given value's share in the face's, and the cell has the rest.
    """

    inner: Floats  # (inner faces, 4, 8)
    outer: Floats
    diagonal: Floats  # (cells, 1, 8), per volume like the next
    residual: Floats  # (cells, columns, 8)
    change: Floats  # (cells, 3, 8)
    starts: Ints  # of each cell's rows in `links`
    links: Ints  # (2 * inner faces, 3): a face, the cell beyond it, and that cell's column


def allocate_matrix(stencil: Stencil, columns: int) -> Matrix:
    faces, cells = stencil.inner, len(stencil.inverse_volumes)
    own, numbers = np.append(faces.left, faces.right), np.arange(len(faces.left))
    links = np.column_stack(
        [
            np.tile(numbers, 2),
            np.append(faces.right, faces.left),
            np.repeat([RIGHT, LEFT], len(numbers)),
        ]
    )
    shapes = [(len(numbers), 4), (len(stencil.boundary.left), 4), (cells, 1), (cells, columns)]
    arrays: list[Any] = [zeros(*shape, True) for shape in (*shapes, (cells, 3))]
    return Matrix(  # type: ignore[call-arg]
        *arrays,
        np.append(0, np.cumsum(np.bincount(own, minlength=cells))),
        links[np.argsort(own, kind="stable")],
    )


@formula
def transport(scheme: Scheme, equation: Equation, flow: Flow, matrix: Matrix) -> None:
    """Add div(flux x) - div(CONDUCTANCE grad x) to the residual, and its slope to the matrix."""
    stencil, place, level = scheme.stencil, equation.place, flow.now
    own_gradient(stencil, equation, flow, is_explicit(equation))
    watched, faces = watch(stencil, equation, flow), stencil.inner
    for face in range(len(faces.left)):
        left, right, flux = faces.left[face], faces.right[face], load(flow.flux, face, 0)
        share, correction = interpolation(stencil, equation, watched, face, flux)
        jump = jump_across(stencil, level, place, face)
        value = add(add(read(level.cells, left, place), scale(share, jump)), correction)
        conductance = faces.area[face] * load(matrix.inner, face, CONDUCTANCE)
        slope = normal_slope(stencil, equation, flow, face)
        passed = subtract(scale(flux, value), scale(conductance, slope))
        pass_through(stencil, face, place, passed, matrix.residual)
        by_right = flux * share - conductance * equation.diffusion.delta_coefficient[face]
        store(matrix.inner, face, LEFT, flux - by_right)
        store(matrix.inner, face, RIGHT, by_right)
        store(matrix.inner, face, PASSED, passed[0])
        _add_diagonal(stencil, matrix, left, flux - by_right)
        _add_diagonal(stencil, matrix, right, -by_right)
    faces = stencil.boundary
    for face in range(len(faces.left)):
        flux, given = load(flow.boundary_flux, face, 0), load(matrix.outer, face, GIVEN)
        conductance = (
            faces.area[face] * faces.delta_coefficient[face] * load(matrix.outer, face, CONDUCTANCE)
        )
        jump = jump_to_boundary(stencil, level, place, face)
        passed = subtract(
            scale(flux, read(level.on_boundary, face, place)), scale(conductance, jump)
        )
        pass_out(stencil, face, place, passed, matrix.residual)
        if place[1] > 1 and scheme.kinds[face, place[0]] == SLIP:  # the components' mean
            normal = faces.normal[face]
            given = given + (abs(normal[0]) + abs(normal[1]) + abs(normal[2])) / 3
        by_left = flux * (1.0 - given) + conductance * given
        store(matrix.outer, face, LEFT, by_left)
        store(matrix.outer, face, PASSED, passed[0])
        _add_diagonal(stencil, matrix, faces.left[face], by_left)


@formula
def _add_diagonal(stencil: Stencil, matrix: Matrix, cell: int, amount: Any) -> None:
    old = load(matrix.diagonal, cell, 0)
    store(matrix.diagonal, cell, 0, old + stencil.inverse_volumes[cell] * amount)


@formula
def from_neighbours(stencil: Stencil, matrix: Matrix, cell: int, width: int) -> Any:
    """The matrix's row times the change, without the diagonal."""
    total = scale(0.0, read(matrix.change, cell, (0, width)))
    for link in range(matrix.starts[cell], matrix.starts[cell + 1]):
        face, other, column = matrix.links[link, 0], matrix.links[link, 1], matrix.links[link, 2]
        factor = (1.0 if column == RIGHT else -1.0) * load(matrix.inner, face, column)
        total = add(total, scale(factor, read(matrix.change, other, (0, width))))
    return scale(stencil.inverse_volumes[cell], total)


@formula
def solve(stencil: Stencil, matrix: Matrix, place: tuple[int, int], values: Floats) -> None:
    """Add to the `values` the change that cancels the residual. A lane that is NaN is let be."""
    count, own = len(values), (0, place[1])
    for cell in range(count):
        write(matrix.change, cell, own, (0.0, 0.0, 0.0))
    first = 0.0 * load(matrix.diagonal, 0, 0)
    for sweep in range(_SWEEPS):
        moved = 0.0 * first
        for turn in range(count):
            cell = count - 1 - turn if sweep % 2 else turn
            left = add(
                read(matrix.residual, cell, place), from_neighbours(stencil, matrix, cell, place[1])
            )
            change = scale(-1.0 / load(matrix.diagonal, cell, 0), left)
            step = subtract(change, read(matrix.change, cell, own))
            moved = moved + dot(step, step)
            write(matrix.change, cell, own, change)
        if sweep == 0:
            first = moved
        elif lane_sum(if_positive(moved - _TOLERANCE**2 * first, 1.0, 0.0)) == 0:
            break
    for cell in range(count):
        write(values, cell, place, add(read(values, cell, place), read(matrix.change, cell, own)))
