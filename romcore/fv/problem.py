"""A case as a function of its parameters."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from romcore.errors import InputError
from romcore.fv.boundary import MIXED
from romcore.fv.compressible.balance import Balance, make_balance
from romcore.fv.compressible.layout import discretise, reads_gradients
from romcore.fv.fluxes.limiters import LIMITERS, needs_gradient
from romcore.fv.fluxes.residual import Discretisation
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.mesh.submesh import Stencil, Submesh, cut_submesh
from romcore.fv.schemes import Coupling, Limiter, Schemes, Source
from romcore.fv.systems import PHYSICS, Physics, balanced
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend, Law

_POSITIVE = ("viscosity", "gas_constant", "heat_capacity", "prandtl", "diffusivity", "eddy_share")


@dataclass(frozen=True, eq=False)
class Problem:
    physics_name: str
    mesh: PolyMesh
    limiter: Limiter
    theta: float  # of the full-order solver
    n_steps: int  # saved ones, the initial state included
    components: tuple[int, ...]  # the places in the state that vary: no Uz in 2-D
    kinds: Floats  # (boundary faces, width), as `romcore.fv.boundary` numbers them
    clock: Law  # (3,): the first time, the time between saved steps, the solver's step
    fluid: Law  # (constants,)
    initial: Law  # (cells, width)
    reference: Law  # what the modes add to: the initial state, or with schedules the mean one
    boundary: Law  # (boundary faces, width)
    points: Law  # (points, 3)
    schemes: dict[str, Schemes] = field(default_factory=dict)  # if the solver's own terms are used
    coupling: Coupling | None = None  # with those of a gas
    scalars: tuple[
        str, ...
    ] = ()  # an incompressible flow's passive ones, in the order of their columns
    properties: dict[str, Law] = field(default_factory=dict)  # each (1,): of heat and scalars
    shares: Law | None = None  # like `boundary`: those in `kinds`, if they differ between runs
    steady: bool = False  # its one step is the converged state
    # The rest is for the incompressible equations alone.
    variants: Floats | None = None  # of the conditions, as `tabulate_variants` gives them
    turbulence: str | None = None  # the model that is solved, whose fields end `scalars`
    wall_distance: Law | None = None  # (cells,)
    sources: tuple[Source, ...] = ()
    zones: dict[str, Ints] = field(default_factory=dict)  # the cells of those
    strengths: Law | None = None  # (sources, 3): like boundary values, they may vary in time

    @property
    def width(self) -> int:
        """The numbers in a cell."""
        return int(self.kinds.shape[1])

    @cached_property
    def physics(self) -> Physics:
        return PHYSICS[self.physics_name].with_scalars(self.scalars)

    @property
    def first_step(self) -> int:
        """The first saved step that lies on the manifold."""
        return 0 if self.steady else self.physics.first_step

    def constants(self, blend: Blend) -> dict[str, float]:
        """The fluid's, and its `properties`."""
        fluid = dict(zip(self.physics.fluid._fields, self.fluid.at(blend).tolist(), strict=True))
        return fluid | {name: float(law.at(blend)[0]) for name, law in self.properties.items()}

    @cached_property
    def equations(self) -> Ints:
        return np.array([c for c in self.components if c < self.physics.equations])

    def slots(self, name: str) -> list[int]:
        """The places among `components` that hold a field."""
        return [slot for slot, c in enumerate(self.components) if c in self.columns(name)]

    @cached_property
    def solved_slots(self) -> list[int]:
        """Those of the fields that follow the solver's own equations."""
        return sorted(slot for name in self.schemes for slot in self.slots(name))

    @cached_property
    def solved(self) -> list[int]:
        return [self.components[slot] for slot in self.solved_slots]

    @cached_property
    def stored_fields(self) -> tuple[str, ...]:
        fields = (declared.name for declared in self.physics.cell_fields)
        return tuple(name for name in fields if set(self.columns(name)) & set(self.components))

    @property
    def fields(self) -> tuple[str, ...]:
        follow = ["rho"] * (self.physics_name == "compressible") + ["nut"] * bool(self.turbulence)
        return (*self.stored_fields, *follow)

    @cached_property
    def turbulent_fields(self) -> tuple[str, ...]:
        return tuple(name for name in self.stored_fields if self.physics.field(name).logarithmic)

    def given_at(self, blend: Blend, places: Ints) -> Floats:
        """(states or 1, places). A place is a boundary face, or ~source, and a column."""
        rows, columns = places.T
        values = self.boundary.along(blend, np.maximum(rows, 0))[:, np.arange(len(rows)), columns]
        if self.strengths is None or not (own := rows < 0).any():
            return values
        strengths = self.strengths.along(blend, ~rows[own])[:, np.arange(own.sum()), columns[own]]
        values = np.array(np.broadcast_to(values, (max(len(values), len(strengths)), len(rows))))
        values[:, own] = strengths
        return values

    def cells_of(self, source: Source) -> Ints:
        return self.zones[source.zone] if source.zone else np.arange(self.mesh.n_cells)

    def times(self, blend: Blend, steps: Floats | Ints) -> Floats:
        start, interval, _ = self.clock.at(blend)
        return np.asarray(start + interval * steps)

    def check(self, blend: Blend) -> None:
        """Refuse parameters for which the case itself makes no sense."""
        _, interval, step = self.clock.at(blend)
        constants = self.constants(blend)
        names = [name for name in constants if name.endswith(_POSITIVE)]
        values = np.array([constants[name] for name in names])
        if not np.abs(blend.weights).sum() < 1e12:
            interval = np.inf
        if not (0 < interval < np.inf and 0 < step < np.inf and np.all(np.isfinite(values))):
            cause = "the model has no finite, positive time step"
        elif (values < 0).any():
            cause = f"the {names[np.argmin(values)]} would be negative"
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
        wide = bool(self.schemes) or needs_gradient(LIMITERS.index(self.limiter))
        if self.coupling:
            wide = reads_gradients(self.schemes)
        return cut_submesh(self.mesh, sample, 2 if wide else 1)

    def stencil(self, submesh: Submesh, blend: Blend) -> Stencil:
        return submesh.stencil(self.points.at(blend, submesh.points))

    def kinds_at(self, blend: Blend, faces: Ints) -> Floats:
        kinds = np.array(self.kinds[faces], dtype=np.float64)
        if self.shares is None:
            return kinds
        return np.where(kinds < MIXED, kinds, MIXED + self.shares.at(blend, faces).clip(0, 1))

    def discretisation(
        self, submesh: Submesh, stencil: Stencil, blend: Blend
    ) -> Discretisation | Balance:
        fluid = self.physics.fluid(*self.fluid.at(blend).tolist())
        kinds = self.kinds_at(blend, submesh.boundary_faces)
        if self.coupling:
            return make_balance(
                discretise(fluid, self.schemes, self.coupling.enthalpy, stencil, kinds)
            )
        return Discretisation(fluid, LIMITERS.index(self.limiter), stencil, kinds)

    def balanced(self, blend: Blend, cells: Ints, residuals: Floats) -> Floats:
        """Residuals (..., cells, 5) in the variables whose squares a solve minimises."""
        fluid, mean = self.physics.fluid(*self.fluid.at(blend)), self.reference.at(blend, cells)
        return np.stack(balanced(fluid, mean.T, np.moveaxis(residuals, -1, 0)), axis=-1)

    def columns(self, name: str) -> list[int]:
        """The places in the state that hold a stored field."""
        return self.physics.columns(name)
