"""The state at rest. Counted from it, the incompressible equations have no constant term."""

from dataclasses import replace

import numpy as np

from romcore.fv.boundary import FIXED, MIXED, OUTLET_INLET, TOTAL_PRESSURE, held_shares
from romcore.fv.problem import Problem
from romcore.fv.sources.buoyancy import gravity
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks, scratch
from romcore.parameters.laws import Blend, fit_law
from romcore.reduction.model import Model

_PINNED = 0.01  # of the usual spread of p


def at_rest(model: Model, problem: Problem, runs: list[Run]) -> Problem:
    """`problem` about a uniform temperature and a hydrostatic pressure."""
    mesh, blends = problem.mesh, [model.training_blend(run) for run in range(len(runs))]
    shares = mesh.geometry.volumes / mesh.geometry.volumes.sum()
    column, pulled = (
        problem.columns("p")[0],
        any(gravity(problem.constants(b)).any() for b in blends),
    )
    states = scratch(len(runs) if pulled else 1, mesh.n_cells, problem.width, dtype=np.float64)
    if "T" in problem.stored_fields:
        heat = problem.columns("T")[0]
        states[:, :, heat] = np.mean([problem.initial.at(b)[:, heat] @ shares for b in blends])
    for state, blend in zip(states, blends, strict=False):
        centres = problem.mesh_at(blend).geometry.cell_centres
        state[:, column] = (
            (1 - _lightness(problem, blend, state[0])) * centres @ gravity(problem.constants(blend))
        )
    fixed = np.flatnonzero(np.isin(problem.kinds[:, column], (FIXED, TOTAL_PRESSURE, OUTLET_INLET)))
    if len(fixed):  # whose pressure then needs no input
        heads = _on_faces(problem, blends[0], states[0])
        level = (problem.boundary.at(blends[0]) - heads)[fixed, column].min()
    else:
        level = _closed_level(runs, states[:, :, column], shares)
    states[:, :, column] += level
    reference = fit_law(model.interpolant.nodes[: len(states)], states, 0.0)
    return replace(problem, reference=reference)


def _closed_level(runs: list[Run], heads: Floats, shares: Floats) -> Floats:
    """(runs or 1, 1): that of the solver's pRefCell, if a cell is seen to keep its pressure.

    Any other level would need a uniform mode, whose coefficient no gradient can fix.
    """
    means, spreads = np.empty((2, len(shares)))
    for cells in blocks(len(shares), 100 * len(runs)):
        last = np.concatenate([run.read("p", slice(-3, None), cells) for run in runs], dtype=float)
        means[cells], spreads[cells] = last.mean(axis=0), last.std(axis=0)
    if spreads.min() < _PINNED * np.median(spreads):
        return np.asarray(means[spreads.argmin()] - heads[:, spreads.argmin(), None])
    return np.full((1, 1), (means - heads.mean(axis=0)) @ shares)


def _lightness(problem: Problem, blend: Blend, state: Floats) -> float:
    """beta (T - TRef), for a cell's `state`."""
    constants = problem.constants(blend)
    if "expansion" not in constants:
        return 0.0
    excess = state[problem.columns("T")[0]] - constants["reference_temperature"]
    return float(constants["expansion"] * excess)


def _on_faces(problem: Problem, blend: Blend, state: Floats) -> Floats:
    """The pressure is as it would be given: see `romcore.fv.sources.buoyancy`."""
    mesh, constants = problem.mesh_at(blend), problem.constants(blend)
    cells, centres = (
        mesh.owner[len(mesh.neighbour) :],
        mesh.geometry.face_centres[len(mesh.neighbour) :],
    )
    values, lightness = state[cells], _lightness(problem, blend, state[0])
    rise = (1 - lightness) * (centres - mesh.geometry.cell_centres[cells]) @ gravity(constants)
    heads = centres @ gravity(constants) - constants.get("reference_head", 0.0)
    values[:, problem.columns("p")[0]] += rise + lightness * heads
    return values


def given_at_rest(problem: Problem, blend: Blend) -> Floats:
    """(boundary faces, columns): the values that the conditions would have to give."""
    kinds = problem.kinds_at(blend, np.arange(len(problem.kinds)))
    return _on_faces(problem, blend, problem.reference.at(blend)) * held_shares(kinds)


def is_read(problem: Problem) -> Floats:
    """(boundary faces, columns): 1 where a condition reads its given value."""
    return 1.0 * ((held_shares(problem.kinds) > 0) | (problem.kinds >= MIXED))
