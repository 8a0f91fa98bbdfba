"""The boundary values and the sources' strengths as a few inputs, each with a potential flow.

That flow is how the fluid at first answers a change of its boundary values, and its potential is
the pressure that drives the change. With both among the modes, runs that never accelerate serve
any history.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from romcore.fv.equations.memory import Values
from romcore.fv.problem import Problem
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.reduction.model import Model
from romcore.roms.incompressible.lifting import lifting
from romcore.train.data.rest import given_at_rest, is_read

_TOLERANCE = 1e-4  # OpenFOAM writes six digits by default


@dataclass(frozen=True)
class Inputs:
    places: Ints  # (inputs, 2): as `Problem.given_at` takes them
    levels: Floats  # (inputs,): what the reference state holds there
    lifts: Values  # with a last axis of inputs: the state when one is 1 and the others are 0
    potentials: Floats  # (cells, inputs)

    def along(self, model: Model, run: int, steps: Ints) -> Floats:
        """(steps, inputs), of a training run."""
        own = model.problem.given_at(model.training_blend(run, steps), self.places) - self.levels
        return np.broadcast_to(own, (len(steps), len(self.places)))


def find_inputs(model: Model, sizes: Floats, anchor: int, runs: Sequence[Run]) -> Inputs:
    """`sizes` makes each component unitless. A closed domain has p fixed in cell `anchor`."""
    problem, mesh, components = model.problem, model.problem.mesh, list(model.problem.components)
    faces, count = (
        mesh.open_faces[len(mesh.neighbour) :] - len(mesh.neighbour),
        len(problem.sources),
    )
    on_faces = np.stack(np.meshgrid(faces, components, indexing="ij"), axis=-1).reshape(-1, 2)
    places = np.vstack(
        [on_faces, [(~row, axis) for row in range(count) for axis in range(3)] or on_faces[:0]]
    )
    moments = np.linspace(0, problem.n_steps - 1, 9)
    blends = [model.training_blend(run, moments) for run in range(len(model.interpolant.nodes))]
    values = np.concatenate([problem.given_at(blend, places) for blend in blends])
    levels, read = (
        np.pad(own[*on_faces.T], (0, 3 * count))
        for own in (given_at_rest(problem, blends[0]), is_read(problem))
    )
    units, read[len(on_faces) :] = np.pad(np.tile(sizes, len(faces)), (0, 3 * count)), 1.0
    turbulent = np.isin(
        places[:, 1], [problem.columns(name)[0] for name in problem.turbulent_fields]
    ) & (places[:, 0] >= 0)
    levels[turbulent] = values[:, turbulent].mean(axis=0) * read[turbulent]
    for own in (
        *(turbulent & (places[:, 1] == c) for c in components),
        *(places[:, 0] == ~row for row in range(count)),
    ):
        units[own] = np.abs(values[:, own]).max(initial=0) or 1.0  # these have no field's size
    values = (values - levels) * read / units

    _, lengths, directions = np.linalg.svd(values, full_matrices=False)
    directions = directions[lengths > _TOLERANCE * max(lengths.max(initial=0), 1e-2)]
    pivots = qr(directions, pivoting=True, mode="r")[1][: len(directions)]
    shares = np.linalg.solve(directions[:, pivots], directions).T
    shares = np.where(np.abs(shares) < 1e-12, 0, shares * units[:, None] / units[pivots])
    given = shares[: len(on_faces)].reshape(len(faces), len(components), len(pivots))
    strengths = shares[len(on_faces) :].reshape(count, 3, len(pivots))

    cells = np.zeros((mesh.n_cells, *given.shape[1:]))
    flux, potentials = np.zeros((len(mesh.open_faces), len(pivots))), cells[:, 0].copy()
    for index in range(len(pivots)):
        found = lifting(problem, given[:, problem.slots("U"), index], strengths[..., index], anchor)
        cells[:, problem.slots("U"), index], flux[:, index], potentials[:, index] = found
    inputs = Inputs(
        places[pivots], levels[pivots], Values(cells, given, flux, strengths), potentials
    )
    return _with_mean_turbulence(inputs, problem, runs, (levels * turbulent)[: len(on_faces)])


def _with_mean_turbulence(
    inputs: Inputs, problem: Problem, runs: Sequence[Run], given: Floats
) -> Inputs:
    """One more input, which is always 1. It carries the mean of nut or of the model's fields."""
    if not (names := problem.turbulent_fields or ["nut"] * len(problem.slots("nut"))):
        return inputs
    moments = slice(1, None, max(1, problem.n_steps // 8))
    lifts = Values(*(np.insert(part, part.shape[-1], 0.0, axis=-1) for part in inputs.lifts))
    lifts.given[..., -1] = given.reshape(lifts.given.shape[:2])
    for name in names:
        for run in runs:
            own = problem.physics.stored(name, run.read(name, moments)).mean(axis=0)
            lifts.cells[:, problem.slots(name)[0], -1] += own / len(runs)
    for slot in problem.slots("nut"):
        lifts.given[:, slot, -1] = np.mean(
            [run.read("nut_boundary", moments).mean(0) for run in runs], 0
        )
    # No condition gives nut a value, so it reads as 0.
    places = np.vstack([inputs.places, [0, problem.columns("nut")[0]]])
    return Inputs(places, np.append(inputs.levels, -1.0), lifts, inputs.potentials)
