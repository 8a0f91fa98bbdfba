"""The lifting function of an input: the potential flow with which the fluid at first answers it."""

from typing import Any, NamedTuple

import numpy as np

from romcore.fv.boundary import FIXED, SLIP
from romcore.fv.mesh.fluxes import FaceFluxes
from romcore.fv.mesh.potential import Potential
from romcore.fv.problem import Problem
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import scratch
from romcore.kernels.team import Team

Flow = tuple[Floats, Floats, Floats]  # the velocity, the flux and the potential


class Liftings(NamedTuple):
    """On one rank's share of the mesh, with a last axis of inputs."""

    cells: slice
    faces: Ints  # among the open ones
    velocities: Floats
    fluxes: Floats
    potentials: Floats


def liftings(
    problem: Problem, given: Floats, strengths: Floats, anchor: int, team: Team
) -> Liftings:
    """For velocities on the boundary and sources. A closed domain has p fixed in cell `anchor`."""
    flows, count = _PotentialFlows(problem, anchor, team), given.shape[-1]
    part = flows.part
    shapes = (part.n_cells, given.shape[1]), (len(part.places),), (part.n_cells,)
    found = [scratch(*shape, count, dtype=np.float64) for shape in shapes]
    for index in range(count):
        flow = flows.lifting(given[part.boundary, :, index], strengths[..., index])
        for table, own in zip(found, flow, strict=True):
            table[..., index] = own
    return Liftings(part.cells, part.places, *found)


class _PotentialFlows:
    def __init__(self, problem: Problem, anchor: int, team: Team) -> None:
        self._problem, self._anchor, self._team = problem, anchor, team
        self.part = part = FaceFluxes(problem.mesh, team)
        self._axes, self._boundary = list(problem.mesh.solved_axes), slice(part.inner, None)
        rows = part.faces(self._boundary) - len(problem.mesh.neighbour)
        self._kinds = problem.kinds[rows, problem.columns("U")[0]]
        self._shut = part.outer.copy()
        self._shut[self._boundary] &= np.isin(self._kinds, (FIXED, SLIP))
        self._potential = Potential(part, self._shut)

    def lifting(self, given: Floats, strengths: Floats) -> Flow:
        problem, part = self._problem, self.part
        imposed, areas = np.zeros(len(part.places)), part.areas(self._boundary)[:, self._axes]
        imposed[self._boundary] = (self._kinds == FIXED) * (given * areas).sum(axis=1)
        flow = self._flow(imposed)
        for source, strength in zip(problem.sources, strengths, strict=True):
            inside = np.isin(np.arange(part.cells.start, part.cells.stop), problem.cells_of(source))
            around = part.with_halo(1.0 * inside)
            shares = (around[part.owner] + around[part.beyond]) / 2
            if source.kind == "MRF":  # the solver's flux is relative to the frame
                origin = [problem.properties[f"{source.name}.{axis}"].table[0, 0] for axis in "xyz"]
                frame = np.cross(
                    strength, problem.mesh.geometry.face_centres[part.faces()] - origin
                )
                flow[1][:] -= (shares > 0) * (frame * part.areas()).sum(axis=1)
            elif source.kind == "meanVelocityForce" and strength.any():
                more = self._flow(shares * (part.areas() * strength).sum(axis=1) * ~self._shut)
                mean, got = (
                    self._mean(own[0], inside) @ strength[self._axes] for own in (flow, more)
                )
                for own, added in zip(flow, more, strict=True):
                    own += (strength @ strength - mean) / got * added
        return flow

    def _flow(self, imposed: Floats) -> Flow:
        (flux, potential), cells = self._potential.without_divergence(imposed), self.part.cells
        if self._potential.is_closed:
            is_here = cells.start <= self._anchor < cells.stop
            potential -= self._team.total(potential[self._anchor - cells.start] if is_here else 0.0)
        return self.part.vectors(flux)[:, self._axes], flux, potential

    def _mean(self, vectors: Floats, inside: Any) -> Floats:
        volumes = self._problem.mesh.geometry.volumes[self.part.cells] * inside
        sums = [self._team.sum(volumes * own) for own in vectors.T]
        return np.array(sums) / self._team.sum(volumes)
