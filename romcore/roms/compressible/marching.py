"""Eight runs of a gas at once on the whole mesh, in the way of the solver that made the runs."""

from collections.abc import Sequence

import numpy as np

from romcore.fv.compressible.balance import Balance, mass_fluxes
from romcore.fv.compressible.pimple import begin_run, pimple_step
from romcore.fv.compressible.workspace import allocate_pimple
from romcore.fv.fluxes.explicit import (
    cells_behind_lagging,
    euler_step,
    lagged,
    make_explicit,
    set_boundaries,
)
from romcore.fv.fluxes.state import PRESSURE, WIDTH
from romcore.fv.mesh.polymesh import BOUNDARY, PolyMesh
from romcore.fv.problem import Problem
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.lanes import LANES
from romcore.parameters.laws import Blend


class March:
    """Explicit Euler steps, as rhoCentralFoam and the built-in solver take.

    The runs share the first one's fluid and mesh. Arrays have a last axis for the runs, but for
    the boundary values (8, faces, 5), which are as the problem's law gives them.
    """

    def __init__(self, problem: Problem, blends: Sequence[Blend], lagging: Ints) -> None:
        self.submesh = problem.submesh(np.arange(problem.mesh.n_cells))
        self._steps = np.empty((1, 1, LANES))
        self._prepare(problem, blends[0], lagging)

    def _prepare(self, problem: Problem, blend: Blend, lagging: Ints) -> None:
        self._explicit = make_explicit(problem, self.submesh, blend, lagging, lanes=True)
        self.state: Floats = self._explicit.flow.state
        self.pressures: Floats = np.empty(0)  # on the lagging faces

    def begin(self, state: Floats, given: Floats) -> None:
        self.state[:] = state
        self.pressures = cells_behind_lagging(self._explicit)[:, PRESSURE]

    def advance(self, steps: Floats, before: Floats, after: Floats) -> None:
        """One step of each run's own length, between these boundary values."""
        self._steps[:] = steps
        set_boundaries(self._explicit, before, self.pressures)
        euler_step(self._explicit, self._steps)
        self.pressures = lagged(self._explicit, self.pressures, steps)

    def fluxes(self) -> Floats:
        """Of mass, per area. A density-based solver keeps none."""
        return np.empty((0, LANES))


class _PressureBased(March):
    def _prepare(self, problem: Problem, blend: Blend, lagging: Ints) -> None:
        scheme = problem.discretisation(self.submesh, problem.stencil(self.submesh, blend), blend)
        assert isinstance(scheme, Balance) and problem.coupling is not None
        self._pimple, self._first = allocate_pimple(scheme.equations, problem.coupling), True
        self._lagging = np.flatnonzero(np.isin(self.submesh.boundary_faces, lagging))
        self.state = self._pimple.flow.now.cells[:, :WIDTH]

    def begin(self, state: Floats, given: Floats) -> None:
        self.state[:] = state
        self._pimple.flow.now.given[:, :WIDTH] = np.moveaxis(given, 0, -1)
        begin_run(self._pimple)
        self.pressures = self._pimple.flow.now.on_boundary[self._lagging, PRESSURE]

    def advance(self, steps: Floats, before: Floats, after: Floats) -> None:
        self._steps[:] = steps
        self._pimple.flow.now.given[:, :WIDTH] = np.moveaxis(after, 0, -1)
        pimple_step(self._pimple, self._steps, self._first)
        self.pressures = self._pimple.flow.now.on_boundary[self._lagging, PRESSURE]
        self._first = False

    def fluxes(self) -> Floats:
        return mass_fluxes(self._pimple.equations.stencil, self._pimple.flow)


def marched_faces(mesh: PolyMesh) -> Ints:
    """Those of `March.fluxes`, as places among the open faces. A cyclic pair counts once."""
    twins = mesh.twins[mesh.open_faces]
    return np.append(np.flatnonzero(twins >= mesh.open_faces), np.flatnonzero(twins == BOUNDARY))


def make_march(problem: Problem, blends: Sequence[Blend], lagging: Ints) -> March:
    return (_PressureBased if problem.coupling else March)(problem, blends, lagging)
