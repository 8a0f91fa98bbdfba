"""Explicit time steps of a gas, on the whole mesh or on a submesh."""

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.compiled import kernel
from romcore.lanes import aligned_zeros
from romcore.mesh.submesh import Submesh
from romcore.parameters.laws import Blend
from romcore.physics.boundary import FIXED
from romcore.physics.compressible import primitive, sound_speed
from romcore.physics.problem import Problem
from romcore.physics.residual import Discretisation, Flow, allocate_flow, evaluate
from romcore.physics.state import PRESSURE, combine, read, write


@kernel
def euler_step(
    scheme: Discretisation, flow: Flow, amounts: Floats, outflow: Floats, step: float
) -> None:
    """Advance the sample's cells in `flow.state`, and leave their old amounts and outflow."""
    evaluate(scheme, flow, amounts, outflow)
    for cell in range(len(amounts)):
        updated = combine(1.0, read(amounts, cell), -step, read(outflow, cell))
        write(flow.state, cell, primitive(scheme.fluid, updated))


class ExplicitScheme:
    """A problem on a submesh. With `lanes` it holds eight flows, along a last axis.

    On the boundary faces in `lagging` the pressure is a state of its own, which the caller gives.
    """

    def __init__(
        self, problem: Problem, submesh: Submesh, blend: Blend, lagging: Ints, *, lanes: bool
    ) -> None:
        self._problem, self._submesh, self._blend = problem, submesh, blend
        self._scheme = problem.discretisation(submesh, problem.stencil(submesh, blend), blend)
        self._lagging = np.flatnonzero(np.isin(submesh.boundary_faces, lagging))
        self._scheme.kinds[self._lagging, PRESSURE] = FIXED
        self.behind_lagging = self._scheme.stencil.boundary.left[self._lagging]
        self.flow = allocate_flow(self._scheme, lanes=lanes)
        self.flow.state.T[:] = problem.reference.at(blend, submesh.cells).T
        shape = (submesh.n_sample, *self.flow.state.shape[1:])
        self._amounts, self._outflow = aligned_zeros(shape), aligned_zeros(shape)

    def set_boundary(self, point: Floats, pressure: Floats) -> None:
        """For the parameters at `point`, or with lanes at eight of them, (8, parameters)."""
        faces = self._submesh.boundary_faces
        given = self._problem.boundary.at(self._blend._replace(point=point), faces)
        self.flow.given[:] = np.moveaxis(given, 0, -1) if point.ndim == 2 else given
        self.flow.given[self._lagging, PRESSURE] = pressure

    def euler_step(self, step: float) -> None:
        euler_step(self._scheme, self.flow, self._amounts, self._outflow, step)

    def change(self, step: float) -> Floats:
        """What the state on the sample gains in a `step` that has `flow.state` in its middle."""
        self.euler_step(step / 2)
        before = self._amounts + step / 2 * self._outflow
        state = primitive(self._scheme.fluid, tuple(before.swapaxes(0, 1)))
        return self.flow.state[: len(before)] - np.stack(state, axis=1)

    def lagged(self, pressure: Floats, step: float) -> Floats:
        """The lagging faces' `pressure` (faces, 8), a step later: dp/dt + (u + c) dp/dn = 0."""
        faces, inside = self._scheme.stencil.boundary, self.flow.state[self.behind_lagging]
        outward = np.einsum("fi,fil->fl", faces.normal[self._lagging], inside[:, :3])
        speed = outward + sound_speed(self._scheme.fluid, tuple(inside.swapaxes(0, 1)))
        courant = step * np.maximum(speed, 0) * faces.closeness[self._lagging, None]
        return (pressure + courant * inside[:, PRESSURE]) / (1 + courant)
