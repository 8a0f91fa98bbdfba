"""Explicit time steps of a gas, on the whole mesh or on a submesh."""

from typing import Any, NamedTuple

import numpy as np

from romcore.fv.boundary import FIXED
from romcore.fv.fluxes.compressible import primitive, sound_speed
from romcore.fv.fluxes.state import PRESSURE, WIDTH, combine, read, write
from romcore.fv.mesh.submesh import Submesh
from romcore.fv.problem import Problem
from romcore.fv.spatial import allocate_flow, evaluate
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import aligned_zeros, load
from romcore.kernels.loops import each
from romcore.parameters.laws import Blend


class Explicit(NamedTuple):
    """One flow, or eight of them along a last axis of each array."""

    scheme: Any  # as `romcore.fv.spatial` has it
    flow: Any
    lagging: Ints  # among the submesh's boundary faces: their pressure is a state of its own
    amounts: Floats  # (sample, 5)
    outflow: Floats


def allocate_explicit(scheme: Any, lagging: Ints, *, lanes: bool) -> Explicit:
    flow = allocate_flow(scheme, lanes)
    shape = (scheme.stencil.n_sample, WIDTH, *flow.state.shape[2:])
    return Explicit(scheme, flow, lagging, aligned_zeros(shape), aligned_zeros(shape))


def make_explicit(
    problem: Problem, submesh: Submesh, blend: Blend, lagging: Ints, *, lanes: bool
) -> Explicit:
    """At the reference state. Here `lagging` counts among the whole mesh's boundary faces."""
    scheme = problem.discretisation(submesh, problem.stencil(submesh, blend), blend)
    own = np.flatnonzero(np.isin(submesh.boundary_faces, lagging))
    scheme.kinds[own, PRESSURE] = FIXED
    explicit = allocate_explicit(scheme, own, lanes=lanes)
    return _at_reference(explicit, problem, submesh, blend)


def _at_reference(explicit: Explicit, problem: Problem, submesh: Submesh, blend: Blend) -> Explicit:
    explicit.flow.state[:, :WIDTH].T[:] = problem.reference.at(blend, submesh.cells).T
    return explicit


class Reused:
    """`make_explicit` with lanes, for one blend after another. It costs as much as many steps."""

    def __init__(self, problem: Problem, submesh: Submesh, lagging: Ints) -> None:
        self._problem, self.submesh, self._lagging = problem, submesh, lagging
        laws = problem.points, problem.fluid, problem.shares
        self._is_fixed = all(law.kind == "constant" for law in laws if law)
        self._last: Explicit | None = None

    def at(self, blend: Blend) -> Explicit:
        problem, submesh = self._problem, self.submesh
        if self._last is None or not self._is_fixed:
            self._last = make_explicit(problem, submesh, blend, self._lagging, lanes=True)
        return _at_reference(self._last, problem, submesh, blend)


def lagging_places(explicit: Explicit, submesh: Submesh, lagging: Ints) -> Ints:
    """Of the submesh's lagging faces, among those of the whole mesh."""
    return np.searchsorted(lagging, submesh.boundary_faces[explicit.lagging])


def set_boundaries(explicit: Explicit, given: Floats, pressures: Floats) -> None:
    """For eight flows: `given` is (8, faces, 5), and the lagging `pressures` are (lagging, 8)."""
    explicit.flow.given[:, :WIDTH] = np.moveaxis(given, 0, -1)
    explicit.flow.given[explicit.lagging, PRESSURE] = pressures


@formula
def set_hidden(explicit: Explicit, pressures: Floats, flux_correction: Floats) -> None:
    """What the cells of one flow do not tell."""
    for face in each(len(flux_correction)):
        explicit.flow.flux_correction[face, 0] = flux_correction[face]
    for place in each(len(explicit.lagging)):
        explicit.flow.given[explicit.lagging[place], PRESSURE] = pressures[place]


def cells_behind_lagging(explicit: Explicit) -> Floats:
    """Their states, (lagging, 5, 8)."""
    return explicit.flow.state[explicit.scheme.stencil.boundary.left[explicit.lagging]]


def lagged(explicit: Explicit, pressures: Floats, step: Floats) -> Floats:
    """The lagging `pressures` a step later, by dp/dt + (u + c) dp/dn = 0."""
    faces, inside = explicit.scheme.stencil.boundary, cells_behind_lagging(explicit)
    outward = np.einsum("fi,fil->fl", faces.normal[explicit.lagging], inside[:, :3])
    speed = outward + sound_speed(explicit.scheme.fluid, tuple(inside.swapaxes(0, 1)))
    courant = step * np.maximum(speed, 0) * faces.delta_coefficient[explicit.lagging, None]
    return (pressures + courant * inside[:, PRESSURE]) / (1 + courant)


@kernel
def euler_step(explicit: Explicit, steps: Floats) -> None:
    """Advance the sample's cells in `flow.state`. `steps` is (1, 1), or has lanes as well."""
    (scheme, flow, _, amounts, outflow), step = explicit, load(steps, 0, 0)
    evaluate(scheme, flow, amounts, outflow)
    for cell in each(len(amounts)):
        updated = combine(1.0, read(amounts, cell), -step, read(outflow, cell))
        write(flow.state, cell, primitive(scheme.fluid, updated))


@kernel
def midpoint_change(explicit: Explicit, step: float) -> None:
    """Leave in `outflow` what the sample gains in a step that has `flow.state` in its middle."""
    scheme, flow, _, amounts, outflow = explicit
    evaluate(scheme, flow, amounts, outflow)
    for cell in each(len(amounts)):
        middle, rate = read(amounts, cell), read(outflow, cell)
        after = primitive(scheme.fluid, combine(1.0, middle, -step / 2, rate))
        before = primitive(scheme.fluid, combine(1.0, middle, step / 2, rate))
        write(outflow, cell, combine(1.0, after, -1.0, before))
