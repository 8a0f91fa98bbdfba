"""The spatial part of the residual, on a submesh or on the whole mesh."""

from typing import Any, NamedTuple

from romcore.fv import systems
from romcore.fv.fluxes.boundary import boundary_state, reflected
from romcore.fv.fluxes.limiters import LIMITED_LINEAR, LINEAR, needs_gradient, reconstruct
from romcore.fv.fluxes.state import (
    PRESSURE,
    WIDTH,
    Face,
    State,
    accumulate,
    combine,
    read,
    write,
)
from romcore.fv.mesh.submesh import Faces, Stencil
from romcore.fv.mesh.vectors import row
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.kernels.loops import anywhere, each


class Discretisation(NamedTuple):
    fluid: Any
    limiter: int
    stencil: Stencil
    kinds: Floats  # (boundary faces, columns)


class Flow(NamedTuple):
    """What a residual reads and its scratch space. Each array may have a last axis of lanes."""

    state: Floats  # (cells, columns)
    given: Floats  # (boundary faces, columns), the boundary conditions' values
    flux_correction: Floats  # none: the flux follows from the cells
    smooth: Floats  # (cells, 5), with a limiter only
    gradient: Floats  # (3, cells, 5), of `smooth`


def allocate_flow(scheme: Discretisation, lanes: bool) -> Flow:
    tail = (LANES,) if lanes else ()
    cells, (faces, columns) = len(scheme.stencil.inverse_volumes), scheme.kinds.shape
    limited = cells if needs_gradient(scheme.limiter) else 0
    shapes = [(cells, columns), (faces, columns), (0, 1), (limited, WIDTH), (3, limited, WIDTH)]
    return Flow(*(aligned_zeros((*shape, *tail)) for shape in shapes))


@kernel
def evaluate(scheme: Discretisation, flow: Flow, amounts: Floats, outflow: Floats) -> None:
    """For each sample cell, the conserved amounts and their net outflow, both per volume."""
    fluid, stencil = scheme.fluid, scheme.stencil
    for cell in each(stencil.n_sample):
        write(amounts, cell, systems.conserved(fluid, read(flow.state, cell)))
        write(outflow, cell, (0.0, 0.0, 0.0, 0.0, 0.0))
    if needs_gradient(scheme.limiter):
        _gradients(scheme, flow)

    faces = stencil.inner
    for face in each(faces.sampled):
        left, right = faces.left[face], faces.right[face]
        cells = sides = read(flow.state, left), read(flow.state, right)
        if scheme.limiter == LINEAR:
            middle = combine(faces.weight[face], cells[0], 1.0 - faces.weight[face], cells[1])
            sides = middle, middle
        elif needs_gradient(scheme.limiter):
            sides = _limited_sides(scheme, flow, face)
        flux = systems.inner_flux(fluid, cells, sides, _face(faces, face))
        accumulate(outflow, left, faces.area[face] * stencil.inverse_volumes[left], flux)
        accumulate(outflow, right, -faces.area[face] * stencil.inverse_volumes[right], flux)

    faces = stencil.boundary
    for face in each(faces.sampled):
        cell, outside = faces.left[face], _outside(scheme, flow, face)
        inside, side = read(flow.state, cell), _face(faces, face)
        outside = reflected(fluid, scheme.kinds[face, PRESSURE], inside, outside, side.normal)
        flux = systems.boundary_flux(fluid, inside, outside, side)
        accumulate(outflow, cell, faces.area[face] * stencil.inverse_volumes[cell], flux)


@formula
def _face(faces: Faces, face: int) -> Face:
    return Face(row(faces.normal, face), faces.weight[face], faces.delta_coefficient[face])


@formula
def _outside(scheme: Discretisation, flow: Flow, face: int) -> State:
    faces = scheme.stencil.boundary
    kinds = scheme.kinds[face, 0], scheme.kinds[face, 3], scheme.kinds[face, 4]
    inside, given = read(flow.state, faces.left[face]), read(flow.given, face)
    return boundary_state(scheme.fluid, kinds, given, inside, row(faces.normal, face))


@formula
def _gradients(scheme: Discretisation, flow: Flow) -> None:
    """Gauss gradients times the volume. Those of the outer ring are partial, and never read."""
    for cell in each(len(flow.state)):
        write(flow.smooth, cell, to_smooth(scheme, read(flow.state, cell)))
        for axis in range(3):
            write(flow.gradient[axis], cell, (0.0, 0.0, 0.0, 0.0, 0.0))
    faces = scheme.stencil.inner
    for face in each(len(faces.left)):
        left, right, weight = faces.left[face], faces.right[face], faces.weight[face]
        value = combine(weight, read(flow.smooth, left), 1.0 - weight, read(flow.smooth, right))
        for axis in range(3):
            area = faces.area[face] * faces.normal[face, axis]
            if anywhere(area != 0.0):
                accumulate(flow.gradient[axis], left, area, value)
                accumulate(flow.gradient[axis], right, -area, value)
    faces = scheme.stencil.boundary
    for face in each(len(faces.left)):
        value = to_smooth(scheme, _outside(scheme, flow, face))
        for axis in range(3):
            area = faces.area[face] * faces.normal[face, axis]
            accumulate(flow.gradient[axis], faces.left[face], area, value)


@formula
def _limited_sides(scheme: Discretisation, flow: Flow, face: int) -> tuple[State, State]:
    faces = scheme.stencil.inner
    left, right, weight = faces.left[face], faces.right[face], faces.weight[face]
    jump = combine(1.0, read(flow.smooth, right), -1.0, read(flow.smooth, left))
    return (
        _side(scheme, flow, face, left, jump, 1.0 - weight),
        _side(scheme, flow, face, right, jump, -weight),
    )


@formula
def _side(
    scheme: Discretisation, flow: Flow, face: int, cell: int, jump: State, share: float
) -> State:
    x, y, z = row(scheme.stencil.inner.span, face)
    per_volume = scheme.stencil.inverse_volumes[cell]
    in_plane = combine(x, read(flow.gradient[0], cell), y, read(flow.gradient[1], cell))
    slope = combine(per_volume, in_plane, per_volume * z, read(flow.gradient[2], cell))
    smooth = reconstruct(scheme.limiter, read(flow.smooth, cell), jump, slope, share)
    return from_smooth(scheme, smooth)


@formula
def from_smooth(scheme: Discretisation, smooth: State) -> State:
    return smooth if scheme.limiter == LIMITED_LINEAR else systems.from_smooth(scheme.fluid, smooth)


@formula
def to_smooth(scheme: Discretisation, state: State) -> State:
    """limitedLinear acts on the state itself, as in OpenFOAM's pressure-based solvers."""
    return state if scheme.limiter == LIMITED_LINEAR else systems.to_smooth(scheme.fluid, state)
