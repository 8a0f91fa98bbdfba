"""A case as a function of its parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.errors import InputError
from romcore.mesh.polymesh import PolyMesh
from romcore.mesh.submesh import Stencil, Submesh, cut_submesh
from romcore.parameters.laws import Blend, Law
from romcore.physics.limiters import LIMITERS, needs_gradient
from romcore.physics.residual import Discretisation
from romcore.physics.state import PRESSURE, SCALAR
from romcore.physics.systems import PHYSICS, Physics, balanced
from romcore.snapshots.run import Limiter


@dataclass(frozen=True, eq=False)
class Problem:
    physics_name: str
    mesh: PolyMesh
    limiter: Limiter
    theta: float  # of the full-order solver
    n_steps: int  # saved ones, the initial state included
    components: tuple[int, ...]  # the places in the state that vary: no Uz in 2-D
    kinds: Ints  # (boundary faces, 5)
    clock: Law  # (3,): the first time, the time between saved steps, the solver's step
    fluid: Law  # (constants,)
    initial: Law  # (cells, 5)
    reference: Law  # what the modes add to: the initial state, or with schedules the mean one
    boundary: Law  # (boundary faces, 5)
    points: Law  # (points, 3)

    @property
    def physics(self) -> Physics:
        return PHYSICS[self.physics_name]

    @cached_property
    def equations(self) -> Ints:
        return np.array([c for c in self.components if c < self.physics.equations])

    @property
    def stored_fields(self) -> tuple[str, ...]:
        return ("U", "p", self.physics.scalar)[: 3 if SCALAR in self.components else 2]

    @property
    def fields(self) -> tuple[str, ...]:
        return (*self.stored_fields, *(["rho"] if self.physics_name == "compressible" else []))

    def times(self, blend: Blend, steps: Floats | Ints) -> Floats:
        start, interval, _ = self.clock.at(blend)
        return np.asarray(start + interval * steps)

    def check(self, blend: Blend) -> None:
        """Refuse parameters for which the case itself makes no sense."""
        _, interval, step = self.clock.at(blend)
        values = self.fluid.at(blend)
        if not np.abs(blend.weights).sum() < 1e12:
            interval = np.inf
        if not (0 < interval < np.inf and 0 < step < np.inf and np.all(np.isfinite(values))):
            cause = "the model has no finite, positive time step"
        elif (values < 0).any():
            cause = f"the {self.physics.fluid._fields[np.argmin(values)]} would be negative"
        else:
            return
        raise InputError(
            f"at these parameters {cause}; stay nearer the trained range",
            field="parameters",
            value=blend.point.tolist(),
        )

    def time_stepping(self, blend: Blend, substeps: int) -> tuple[float, Floats]:
        """The reduced model's step, and its theta for each equation.

        At k times the solver's step, theta = 1/2 + (theta_solver - 1/2) / k has the solver's
        leading error. Equations with no time derivative hold at the new time.
        """
        _, interval, solver_step = self.clock.at(blend)
        step = interval / substeps
        thetas = np.full(5, 0.5 + (self.theta - 0.5) * min(1.0, solver_step / step))
        thetas[list(self.physics.algebraic)] = 1.0
        return float(step), thetas

    def mesh_at(self, blend: Blend) -> PolyMesh:
        if self.points.kind == "constant":
            return self.mesh
        return self.mesh.moved(self.points.at(blend))

    def submesh(self, sample: Ints) -> Submesh:
        rings = 2 if needs_gradient(LIMITERS.index(self.limiter)) else 1
        return cut_submesh(self.mesh, sample, rings)

    def stencil(self, submesh: Submesh, blend: Blend) -> Stencil:
        return submesh.stencil(self.points.at(blend, submesh.points))

    def discretisation(self, submesh: Submesh, stencil: Stencil, blend: Blend) -> Discretisation:
        fluid = self.physics.fluid(*self.fluid.at(blend).tolist())
        kinds = np.array(self.kinds[submesh.boundary_faces], dtype=np.int8)
        return Discretisation(fluid, LIMITERS.index(self.limiter), stencil, kinds)

    def balanced(self, blend: Blend, cells: Ints, residuals: Floats) -> Floats:
        """Residuals (..., cells, 5) in the variables whose squares a solve minimises."""
        fluid, mean = self.physics.fluid(*self.fluid.at(blend)), self.reference.at(blend, cells)
        return np.stack(balanced(fluid, mean.T, np.moveaxis(residuals, -1, 0)), axis=-1)

    def columns(self, field: str) -> list[int]:
        """The places in the state that hold a stored field."""
        return {"U": [0, 1, 2], "p": [PRESSURE]}.get(field, [SCALAR])
