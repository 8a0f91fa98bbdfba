"""What the terms read: the fields at two time levels, and one equation's settings.

A pressure-based solver takes each step with the face flux, the eddy viscosity and every explicit
correction of the step before. So a term reads its implicit part `now` and the rest `before`.
Each array of values may have a last axis of lanes.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from romcore.fv.mesh.submesh import Stencil
from romcore.fv.mesh.vectors import Vector, add, scale
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import load, store
from romcore.kernels.loops import add_at

Tensor: TypeAlias = tuple[Vector, Vector, Vector]  # a field's derivatives along x, y and z
NUT, ALPHAT, FIRST, SECOND = range(4)  # columns of `Flow.eddy`; the last are a model's own fields'
Place: TypeAlias = tuple[int, int]  # a field's first column and its width


class Level(NamedTuple):
    cells: Floats  # (cells, columns)
    on_boundary: Floats  # (boundary faces, columns): what the conditions make of `given`
    given: Floats  # (boundary faces, columns)


class Flow(NamedTuple):
    now: Level
    before: Level
    flux: Floats  # (inner faces, 1), from left to right, a step before
    boundary_flux: Floats  # (boundary faces, 1), outward
    new_flux: Floats
    new_boundary_flux: Floats
    strengths: Floats  # (sources, 3)
    logarithms: Floats  # (cells, 4): of the turbulence fields now, and then before
    eddy: Level  # the diffusivities that vary: nut in its first column
    squares: Level  # scratch, one column wide
    # These leave out the outer ring of cells.
    gradients: Floats  # (equations, cells, 9): each field's a step before
    carried: Floats  # (cells, 9), scratch: the gradient that the convection scheme names
    bounds: Floats  # (cells, 9), scratch
    shears: Floats  # (sample or 0, 9): the new U's gradient, for a turbulence model


class Gradient(NamedTuple):
    """A cell's gradient is the sum over its faces of a vector times the jump across the face."""

    left: Floats  # (inner faces, 3), for the left cell
    right: Floats
    outer: Floats  # (boundary faces, 3)
    limit: float  # cellLimited's coefficient, or 0
    along_z: bool  # some vector has a part that way


class Convection(NamedTuple):
    scheme: int  # in the table of `romcore.fv.terms.convection`
    coefficient: float
    of_square: bool  # the scheme watches |U|^2 in place of U
    watches: bool  # it reads a gradient
    shared: bool  # its gradient is the equation's own, or it needs none
    gradient: Gradient


class Diffusion(NamedTuple):
    molecular: float  # m2 / s
    eddy_share: float
    eddy: int  # the column of `Flow.eddy` that it is a share of
    delta_coefficient: Floats  # (inner faces,)
    skew: Floats  # (inner faces, 3): the part of the normal that the jump does not measure
    limit: float  # of that correction: 0 none, 1 whole
    transposed: bool


class Sources(NamedTuple):
    kinds: Ints  # in the table of `romcore.fv.sources`
    rows: Ints  # of `Flow.strengths`
    cells: Floats  # (sources, sample): 1 in each one's zone
    numbers: Floats  # (sources, 6, 3), as each kind lays them out


NO_SOURCES = Sources(
    np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 1)), np.zeros((0, 6, 3))
)


class Equation(NamedTuple):
    terms: int  # in the table of `romcore.fv.equations.residual`
    place: Place
    convection: Convection
    diffusion: Diffusion
    gradient: Gradient
    number: int = 0  # in `Flow.gradients`
    new_flux: bool = False
    relaxation: float = 0.0  # 1 / factor - 1
    sweeps: int = 0  # as in `Schemes`
    sources: Sources = NO_SOURCES


class Buoyancy(NamedTuple):
    column: int  # the temperature's, or 0 if the fluid is not buoyant
    lift: Vector  # beta g
    heads: Floats  # (boundary faces,): beta g . h where p_rgh is held


NO_BUOYANCY = Buoyancy(0, (0.0, 0.0, 0.0), np.zeros(1))


class Scheme(NamedTuple):
    stencil: Stencil
    kinds: Floats  # (boundary faces, columns)
    pressure: Place
    grad_p: Gradient
    equations: tuple[Equation, ...]
    variants: Floats  # (boundary faces, columns + 1)
    turns: Floats  # (boundary faces or 0, 3): a wedge's axis, times the sine of its half angle
    buoyancy: Buoyancy = NO_BUOYANCY
    inertia: float = 0.0  # the time scheme's part of a matrix's diagonal, 1 / s
    closure: Any = 0.0  # see `romcore.fv.turbulence.closure`


@formula
def with_flux(flow: Flow, flux: Floats, boundary_flux: Floats) -> Flow:
    return Flow(flow.now, flow.before, flux, boundary_flux, *flow[4:])


@formula
def read(array: Any, at: Any, place: Place) -> Vector:
    """A vector, or a scalar as the first component of one."""
    first = load(array, at, place[0])
    if place[1] == 1:
        return first, 0.0 * first, 0.0 * first
    return first, load(array, at, place[0] + 1), load(array, at, place[0] + 2)


@formula
def write(array: Any, at: Any, place: Place, value: Vector) -> None:
    store(array, at, place[0], value[0])
    if place[1] > 1:
        store(array, at, place[0] + 1, value[1])
        store(array, at, place[0] + 2, value[2])


@formula
def gain(array: Any, at: Any, place: Place, value: Vector) -> None:
    add_at(array, at, place[0], value[0])
    if place[1] > 1:
        add_at(array, at, place[0] + 1, value[1])
        add_at(array, at, place[0] + 2, value[2])


@formula
def pass_through(stencil: Stencil, face: Any, place: Place, amount: Vector, outflow: Any) -> None:
    """Count what goes through an inner face from left to right, per volume of either cell."""
    left, right = stencil.inner.left[face], stencil.inner.right[face]
    gain(outflow, left, place, scale(stencil.inverse_volumes[left], amount))
    gain(outflow, right, place, scale(-stencil.inverse_volumes[right], amount))


@formula
def pass_out(stencil: Stencil, face: Any, place: Place, amount: Vector, outflow: Any) -> None:
    cell = stencil.boundary.left[face]
    gain(outflow, cell, place, scale(stencil.inverse_volumes[cell], amount))


@formula
def read_tensor(array: Any, at: Any, width: int) -> Tensor:
    return read(array, at, (0, width)), read(array, at, (3, width)), read(array, at, (6, width))


@formula
def along(direction: Vector, gradient: Tensor) -> Vector:
    """The change of the field over the distance `direction`."""
    in_plane = add(scale(direction[0], gradient[0]), scale(direction[1], gradient[1]))
    return add(in_plane, scale(direction[2], gradient[2]))


@formula
def mix(share: Any, a: Vector, b: Vector) -> Vector:
    """share a + (1 - share) b"""
    return add(scale(share, a), scale(1.0 - share, b))


@formula
def transpose(tensor: Tensor) -> Tensor:
    x, y, z = tensor
    return (x[0], y[0], z[0]), (x[1], y[1], z[1]), (x[2], y[2], z[2])


@formula
def trace(tensor: Tensor) -> Any:
    return tensor[0][0] + tensor[1][1] + tensor[2][2]
