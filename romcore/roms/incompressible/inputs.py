"""The boundary values and the sources' strengths as a few inputs, each with a potential flow.

That flow is how the fluid at first answers a change of its boundary values, and its potential is
the pressure that drives the change. With both among the modes, runs that never accelerate serve
any history.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import qr

from romcore.fv.equations.memory import Values
from romcore.fv.problem import Problem
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks, scratch
from romcore.progress import Progress
from romcore.reduction.model import Model
from romcore.reduction.sampling.sketch import is_large
from romcore.roms.incompressible.lifting import liftings
from romcore.roms.incompressible.scales import Scales
from romcore.train.data.rest import given_at_rest, is_read
from romcore.train.ranks import Ranks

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


def find_inputs(
    model: Model, scales: Scales, runs: Sequence[Run], ranks: Ranks, progress: Progress
) -> Inputs:
    problem = model.problem
    places, levels, given, strengths, turbulence = _choose(model, scales.sizes)
    shapes = scales.weights.shape, (len(problem.mesh.open_faces),), (problem.mesh.n_cells,)
    averaged = problem.turbulent_fields or ["nut"] * len(problem.slots("nut"))
    cells, flux, potentials = (
        scratch(*shape, len(places) + more, dtype=np.float64)
        for shape, more in zip(shapes, (bool(averaged), bool(averaged), 0), strict=True)
    )
    work = partial(liftings, problem, given[:, problem.slots("U")], strengths, scales.anchor)
    for own in ranks.together(work, progress, alone=not is_large(problem.mesh)):
        cells[own.cells, problem.slots("U"), : len(places)] = own.velocities
        flux[own.faces, : len(places)], potentials[own.cells] = own.fluxes, own.potentials
    if averaged:  # One more input, which is always 1, carries the mean of these fields.
        given = np.concatenate([given, turbulence[:, :, None]], axis=2)
        strengths = np.pad(strengths, [(0, 0), (0, 0), (0, 1)])
        _add_means(problem, runs, averaged, cells[..., -1], given[..., -1])
        # No condition gives nut a value, so it reads as 0.
        places, levels = np.vstack([places, [0, problem.columns("nut")[0]]]), np.append(levels, -1)
    return Inputs(places, levels, Values(cells, given, flux, strengths), potentials)


def _choose(model: Model, sizes: Floats) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """The inputs' places and levels, and the boundary values and strengths that follow each.

    Last come the turbulence's mean boundary values. `sizes` makes each component unitless.
    """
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
    means = (levels * turbulent)[: len(on_faces)].reshape(given.shape[:2])
    return places[pivots], levels[pivots], given, strengths, means


def _add_means(
    problem: Problem, runs: Sequence[Run], names: Sequence[str], cells: Floats, given: Floats
) -> None:
    moments = slice(1, None, max(1, problem.n_steps // 8))
    for name, run, part in product(names, runs, blocks(len(cells), 400)):
        own = problem.physics.stored(name, run.read(name, moments, part)).mean(axis=0)
        cells[part, problem.slots(name)[0]] += own / len(runs)
    for slot in problem.slots("nut"):
        given[:, slot] = np.mean([run.read("nut_boundary", moments).mean(0) for run in runs], 0)
