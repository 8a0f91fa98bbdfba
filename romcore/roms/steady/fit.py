"""The modes of steady runs, and the sample and weights of their residual."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from romcore.errors import InputError
from romcore.fv.problem import Problem
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.interpolation import fit_interpolant
from romcore.parameters.laws import Blend, Law
from romcore.reduction.manifold.network import linear_autoencoder
from romcore.reduction.model import FaceModes, LocalRom, Model, Region
from romcore.reduction.sampling.leverage import leverage_scores, rank_cells
from romcore.roms.steady.plan import Weights
from romcore.roms.steady.solve import Span, SteadyResidual, boundary_marks, without_forces
from romcore.train.data.discovery import read_states
from romcore.train.data.rest import at_rest, given_at_rest, is_read

_NOISE = 1e-6  # of the first singular value
_DIFFERENCE_STEP = 1e-3


def with_modes(skeleton: Model, problem: Problem, runs: list[Run], *, own: bool) -> Model:
    """All of the runs' span. With their `own` equations, the pressure has modes to itself."""
    blends = [skeleton.training_blend(run) for run in range(len(runs))]
    states = np.array(
        [read_states(problem.physics, r, problem.stored_fields, slice(1))[0] for r in runs]
    )
    if own:
        problem = at_rest(skeleton, problem, runs)
    else:
        problem = replace(problem, reference=Law("constant", states.mean(axis=0)[None]))
    problem = replace(problem, initial=Law("constant", states.mean(axis=0)[None]))
    states = (states - [problem.reference.at(blend) for blend in blends])[:, :, problem.components]
    shares = problem.mesh.geometry.volumes / problem.mesh.geometry.volumes.sum()
    weights = np.zeros(states.shape[1:])
    for name in problem.schemes if own else problem.stored_fields:
        slots = problem.slots(name)
        size = np.sqrt((shares @ states[:, :, slots].var(axis=0)).sum())
        weights[:, slots] = np.sqrt(shares)[:, None] / (size or 1.0)
    left, values, _ = np.linalg.svd((states * weights).reshape(len(runs), -1), full_matrices=False)
    if not np.ptp(states, axis=0).any():
        raise InputError("the runs all end in the same state; nothing can be learned")
    kept = values > _NOISE * values[0]
    mixing, coefficients = left[:, kept] / values[kept], (left * values)[:, None, kept].astype("f4")
    modes, faces, pressures = np.tensordot(states, mixing, (0, 0)).astype(np.float32), None, None
    if own:
        faces = _face_modes(problem, runs, blends, mixing)
        slot = problem.slots("p")[0]
        modes[:, slot], pressures = _pressure_modes(states[:, :, slot], shares, mixing.shape[1])
        pressures = pressures[:, None]
    space = linear_autoencoder(mixing.shape[1], float(np.abs(coefficients).max()))
    paths, energy = space.encode(coefficients[:, 0])[:, None], float(values @ values)
    rom = LocalRom(
        0,
        0,
        modes,
        values[kept],
        energy,
        coefficients,
        space,
        paths,
        None,
        faces=faces,
        pressures=pressures,
    )
    interpolant = fit_interpolant(skeleton.interpolant.nodes, _balanced(rom))
    return replace(
        skeleton,
        problem=problem,
        interpolant=interpolant,
        regions=(Region(tuple(range(len(runs))), interpolant, (rom,)),),
        state_weights=weights.astype(np.float32),
    )


def _balanced(rom: LocalRom) -> Floats:
    """(runs, values): the states, with the pressure as widely spread as the rest."""
    parts = np.split(rom.training_states()[:, 0], [rom.modes.shape[-1]], axis=1)
    return np.hstack([part / (np.linalg.norm(part.std(axis=0)) or 1.0) for part in parts])


def _face_modes(
    problem: Problem, runs: list[Run], blends: list[Blend], mixing: Floats
) -> FaceModes:
    mesh = problem.mesh
    faces = mesh.open_faces[len(mesh.neighbour) :] - len(mesh.neighbour)
    given = np.array([problem.boundary.at(b) - given_at_rest(problem, b) for b in blends])
    given = (given * is_read(problem))[:, faces][:, :, problem.components]
    for slot in problem.slots("nut"):
        given[:, :, slot] = [run.read("nut_boundary", slice(1))[0] for run in runs]
    flux = np.array([run.read("phi", slice(1))[0] for run in runs])
    given, flux = (np.tensordot(own, mixing, (0, 0)).astype(np.float32) for own in (given, flux))
    if problem.strengths is None:
        return FaceModes(given, flux)
    strengths = np.array([problem.strengths.at(blend) for blend in blends])
    return FaceModes(given, flux, np.tensordot(strengths, mixing, (0, 0)).astype(np.float32))


def _pressure_modes(pressures: Floats, shares: Floats, count: int) -> tuple[Floats, Floats]:
    """(cells, count), orthonormal by volume or zero, and the runs' coefficients."""
    left, values, right = np.linalg.svd(pressures * np.sqrt(shares), full_matrices=False)
    kept = np.append(values, np.zeros(count))[:count] > _NOISE * values[0]
    modes, coefficients = np.zeros((len(shares), count)), np.zeros((len(left), count), np.float32)
    modes[:, kept] = right[: kept.sum()].T / np.sqrt(shares)[:, None]
    coefficients[:, kept] = (left * values)[:, : kept.sum()]
    return modes, coefficients


def fold(nodes: Floats, run: int) -> Ints:
    """A cross-validation fold: the runs that share no value with this one, if
    they span the parameters; else all others.

    On a grid, a run's row and column would tell far more of it than any runs tell of a new point.
    """
    varying = nodes[:, np.ptp(nodes, axis=0) > 0]
    apart = np.flatnonzero((varying != varying[run]).all(axis=1))
    if len(apart) > varying.shape[1] + 1 and np.ptp(varying[apart], axis=0).all():
        return apart
    return np.delete(np.arange(len(nodes)), run)


def without(model: Model, run: int) -> tuple[Span, Blend]:
    """The span of a run's fold, and its parameters as they would give them."""
    nodes = model.interpolant.nodes
    others, weights = fold(nodes, run), np.zeros(len(nodes))
    weights[others] = replace(model.interpolant, nodes=nodes[others]).weights(nodes[run])
    span = Span(model, model.regions[0].roms[0], others, boundary_marks(model))
    return span, Blend(nodes[run], weights)


def unavoidable_residuals(model: Model) -> Floats:
    """(runs, cells, equations): at the state nearest to each run that the others can make."""
    rom, found = model.regions[0].roms[0], []
    residual = SteadyResidual(model, rom, np.arange(len(rom.modes)))
    for run, exact in enumerate(rom.training_states()[:, 0]):
        span, blend = without(model, run)
        guesses, wanted = (
            np.split(s, [rom.modes.shape[-1]]) for s in (span.first_guess(blend), exact)
        )
        state, pressures = (
            guess + (aim - guess) @ np.linalg.pinv(moves) @ moves if moves.size else guess
            for guess, aim, moves in zip(guesses, wanted, span.moves, strict=True)
        )
        rows = (
            residual(blend, state[None])[:, 0]
            + residual.pressure_gradients(blend, state) @ pressures
        )
        rows = without_forces(rows, residual.forces(blend))
        found.append(rows.reshape(len(rom.modes), -1))
    return np.nan_to_num(found)


def row_scales(model: Model, residuals: Floats) -> Floats:
    """(cells, equations): rows that the runs' span cannot fit get a lower weight."""
    problem = model.problem
    sizes = np.linalg.norm(residuals / (np.abs(residuals).mean(axis=(0, 1)) + 1e-300), axis=(1, 2))
    squares = np.square(residuals / (sizes[:, None, None] + 1e-300)).mean(axis=0)
    equations = problem.solved if problem.schemes else list(problem.equations)
    momentum = np.isin(equations, problem.columns("U"))
    squares[:, momentum] = squares[:, momentum].mean(axis=1, keepdims=True)
    noise = np.sqrt(squares + np.quantile(squares, 0.25, axis=0))
    noise[:, ~noise.any(axis=0)] = np.inf
    return np.asarray(
        1 / (noise + 1e-15 * noise[np.isfinite(noise)].max(initial=1e-15)), np.float32
    )


def with_sample(model: Model, scales: Floats, middle: int) -> Model:
    """Cells ranked by their leverage on the weighted Jacobian at the `middle` run."""
    region, rom = model.regions[0], model.regions[0].roms[0]
    everywhere, blend = np.arange(len(rom.modes)), model.training_blend(middle)
    residual, state = SteadyResidual(model, rom, everywhere), rom.coefficients[middle]
    increment = _DIFFERENCE_STEP * np.abs(rom.coefficients).max()
    rows = residual(blend, np.vstack([state, state + increment * np.eye(state.size)]))
    columns = np.hstack(
        [rows[:, 1:] - rows[:, :1], residual.pressure_gradients(blend, state[0])]
    ) * scales.reshape(-1, 1)
    columns = np.nan_to_num(columns / (np.linalg.norm(columns, axis=0) + 1e-30), posinf=0, neginf=0)
    scores = leverage_scores(columns.reshape(*scales.shape, -1), np.eye(columns.shape[1])[None])
    order = KDTree(model.problem.mesh.geometry.cell_centres, leafsize=1).indices.astype(np.int64)
    ranking = rank_cells(scores, order)
    rom = replace(rom, operators=Weights(scales), samples={"leverage": (ranking,)})
    return replace(
        model,
        regions=(replace(region, roms=(rom,)),),
        candidates=np.union1d(ranking.cells, model.forced),
    )
