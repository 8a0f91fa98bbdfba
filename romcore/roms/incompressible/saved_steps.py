"""romserve's equations on the fields that the solver saved, with no modes between them."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from romcore.fv.boundary import tabulate
from romcore.fv.conditions import SOURCES
from romcore.fv.equations.memory import Values, flow_size, lay_out, readings
from romcore.fv.equations.residual import Discretiser, evaluate
from romcore.fv.problem import Problem
from romcore.fv.terms.flow import NUT, Flow
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import scratch
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.parameters.laws import Blend
from romcore.train.data.discovery import read_states
from romcore.train.data.rest import given_at_rest, is_read

_PART = 2048  # cells. In 3-D a scattered one reads about 25


class SavedSteps(NamedTuple):
    problem: Problem  # about the state at rest
    run: Run
    blend: Blend

    def state(self, step: int) -> Values:
        problem, run, blend = self
        fields, time, mesh = list(problem.stored_fields), run.times[step], run.mesh
        one, used = slice(step, step + 1), list(problem.components)
        cells = read_states(problem.physics, run, fields, one)[0] - problem.reference.at(blend)
        given = tabulate(problem.physics, mesh, run.conditions, fields, time)[1]
        given = (given - given_at_rest(problem, blend)) * is_read(problem)
        given = given[mesh.open_faces[len(mesh.neighbour) :] - len(mesh.neighbour)]
        if "nut" in fields:
            given[:, problem.columns("nut")[0]] = run.read("nut_boundary", one)[0]
        strengths = np.array([run.conditions[SOURCES][s.name].at(time) for s in problem.sources])
        flux = run.read("phi", one)[0]
        return Values(cells[:, used], given[:, used], flux, strengths.reshape(-1, 3))

    def outflow(
        self, now: Values, before: Values, sample: Ints | None = None, lanes: Sequence[int] = ()
    ) -> tuple[Floats, Flow]:
        """(sample, columns), and the flow that it was worked out in."""
        problem = self.problem
        submesh = problem.submesh(np.arange(problem.mesh.n_cells) if sample is None else sample)
        memory = aligned_zeros((flow_size(problem, submesh), *lanes))
        for level, values in enumerate((now, before)):
            places, numbers = readings(problem, submesh, values)[level]
            memory.T[..., places] = numbers
        flow, pressure = lay_out(memory, problem, submesh), problem.columns("p")[0]
        flow.now.cells[:, pressure].T[:] = now.cells[submesh.cells, problem.slots("p")[0]]
        result = aligned_zeros((submesh.n_sample, problem.width, *lanes))
        evaluate(Discretiser(problem, submesh)(self.blend), flow, result)
        return result, flow

    def eddy_miss(self, step: int) -> float:
        """How far the effective viscosity on the boundary is from the solver's, as a mean ratio."""
        state, mesh, inner = self.state(step), self.problem.mesh, len(self.problem.mesh.neighbour)
        cells = np.unique(mesh.owner[mesh.open_faces[inner:]])
        cells = cells[:: 1 + len(cells) // (2 * _PART)]
        found = self.outflow(state, state, cells, (LANES,))[1].eddy.on_boundary[:, NUT, 0]
        faces = self.problem.submesh(cells).boundary_faces + inner
        saved = self.run.read("nut_boundary", slice(step, step + 1))[0]
        saved = saved[np.searchsorted(mesh.open_faces, faces) - inner]
        misses = np.abs(found - saved) / (saved + self.problem.constants(self.blend)["viscosity"])
        return float(misses[np.isin(mesh.owner[faces], cells)].mean())

    def _in_parts(self, now: Values, before: Values, cells: Ints) -> Floats:
        """(2, cells, columns): the outflow, and the state as the equations completed it."""
        found = []
        for part in np.array_split(cells, -(-len(cells) // _PART)):
            outflow, flow = self.outflow(now, before, part, (LANES,))
            found.append(np.array([outflow[:, :, 0], flow.now.cells[: len(part), :, 0]]))
        return np.hstack(found)

    def _blended(self, steps: Sequence[int], weights: Floats) -> list[Values]:
        """A state for each row of `weights` (states, steps)."""
        sums: list[Floats] = []
        for step, shares in zip(steps, weights.T, strict=True):
            state = self.state(step)
            sums = sums or [scratch(len(shares), *own.shape, dtype=np.float64) for own in state]
            for (total, own), place in product(zip(sums, state, strict=True), range(len(shares))):
                total[place] += shares[place] * own
        return [Values(*own) for own in zip(*sums, strict=True)]

    def residual(
        self, steps: Sequence[int], last: int, length: float, cells: Ints | None = None
    ) -> tuple[Floats, Floats]:
        """(cells, components): what the solver's step up to `last` leaves over, and its change.

        The solver's steps of this `length` before `last` are interpolated in the saved `steps`.
        """
        problem, times = self.problem, self.run.times
        weights = BarycentricInterpolator(times[list(steps)], np.eye(len(steps)))
        new, old, older = self._blended(steps, weights(times[last] - length * np.arange(3)))
        cells = np.arange(problem.mesh.n_cells) if cells is None else cells
        own, change = problem.schemes["U"], new.cells[cells] - old.cells[cells]
        rate, state = self._in_parts(new, old if own.lagged else new, cells)
        if own.time == "backward":
            change = 1.5 * change - 0.5 * (old.cells[cells] - older.cells[cells])
        if own.time == "CrankNicolson":
            earlier = self._in_parts(old, older if own.lagged else old, cells)[0]
            rate = (rate + own.off_centring * earlier) / (1 + own.off_centring)
        left = change + length * rate[:, list(problem.components)]
        for name in problem.turbulent_fields[1:]:  # beside a wall, the wall function's value
            slot, column = problem.slots(name)[0], problem.columns(name)[0]
            fixed = rate[:, column] == 0
            left[fixed, slot] = np.log(state[fixed, column]) - new.cells[cells[fixed], slot]
        for source in problem.sources:
            if source.kind == "meanVelocityForce":  # whose force is whatever balances the rest
                rows = np.ix_(
                    np.isin(cells, problem.cells_of(source)), np.array(problem.slots("U"))
                )
                left[rows] -= left[rows].mean(axis=0)
        return left, change
