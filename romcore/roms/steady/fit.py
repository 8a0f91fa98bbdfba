"""The modes of steady runs, and the sample and weights of their residual."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from romcore.errors import InputError
from romcore.fv.problem import Problem
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks, scratch
from romcore.parameters.interpolation import fit_interpolant
from romcore.parameters.laws import Blend, Law
from romcore.reduction.manifold.network import linear_autoencoder
from romcore.reduction.model import FaceModes, LocalRom, Model, Region
from romcore.reduction.sampling.leverage import leverage_scores
from romcore.reduction.sampling.sketch import Sketch, rank_sketch, sketch_cells
from romcore.roms.steady.plan import Weights
from romcore.roms.steady.solve import Span, SteadyResidual, boundary_marks, without_forces
from romcore.train.data.discovery import read_states
from romcore.train.data.rest import at_rest, given_at_rest, is_read

_NOISE = 1e-6  # of the first singular value
_DIFFERENCE_STEP = 1e-3
_SKETCH = 2**13  # cells


def with_modes(skeleton: Model, problem: Problem, runs: list[Run], *, own: bool) -> Model:
    """All of the runs' span. With their `own` equations, the pressure has modes to itself."""
    blends = [skeleton.training_blend(run) for run in range(len(runs))]
    mean = Law(
        "constant",
        np.mean([problem.initial.at(blend) for blend in blends[: 1 if own else None]], axis=0)[
            None
        ],
    )
    problem = at_rest(skeleton, problem, runs) if own else replace(problem, reference=mean)
    problem = replace(problem, initial=mean)
    states = scratch(len(runs), problem.mesh.n_cells, len(problem.components))
    for state, run, blend in zip(states, runs, blends, strict=True):
        saved = read_states(problem.physics, run, problem.stored_fields, slice(1))[0]
        state[:] = (saved - problem.reference.at(blend))[:, problem.components]
    parts, shares = blocks(states.shape[1], 4 * states[:, 0].nbytes), problem.mesh.geometry.volumes
    shares, weights = shares / shares.sum(), np.zeros(states.shape[1:], np.float32)
    variances = np.sum(
        [shares[c] @ states[:, c].var(axis=0, dtype=np.float64) for c in parts], axis=0
    )
    if not variances.any():
        raise InputError("the runs all end in the same state; nothing can be learned")
    for name in problem.schemes if own else problem.stored_fields:
        slots = problem.slots(name)
        weights[:, slots] = np.sqrt(shares)[:, None] / (np.sqrt(variances[slots].sum()) or 1.0)
    left, values = _singular(
        states[:, cells] * weights[cells].astype(np.float64) for cells in parts
    )
    kept = values > _NOISE * values[0]
    mixing, coefficients = left[:, kept] / values[kept], (left * values)[:, None, kept].astype("f4")
    modes, faces, pressures = scratch(*states.shape[1:], mixing.shape[1]), None, None
    for cells in parts:
        modes[cells] = np.tensordot(states[:, cells], mixing, (0, 0))
    if own:
        faces, slot = _face_modes(problem, runs, blends, mixing), problem.slots("p")[0]
        turn, pressures = _pressure_mixing(
            (states[:, c, slot] * np.sqrt(shares[c]) for c in parts), mixing.shape[1]
        )
        for cells in parts:
            modes[cells, slot] = states[:, cells, slot].T @ turn
    space = linear_autoencoder(mixing.shape[1], float(np.abs(coefficients).max()))
    paths, energy = space.encode(coefficients[:, 0])[:, None], float(values @ values)
    rom = LocalRom(0, 0, modes, values[kept], energy, coefficients, space, paths, None)
    rom = replace(rom, faces=faces, pressures=pressures)
    interpolant = fit_interpolant(skeleton.interpolant.nodes, _balanced(rom, problem.points))
    return replace(
        skeleton,
        problem=problem,
        interpolant=interpolant,
        regions=(Region(tuple(range(len(runs))), interpolant, (rom,)),),
        state_weights=weights,
    )


def _singular(parts: Iterable[Floats]) -> tuple[Floats, Floats]:
    """The left vectors and the values of a matrix (runs, ...), by a QR of one block at a time."""
    factors = [np.linalg.qr(own.reshape(len(own), -1).T, mode="r") for own in parts]
    return np.linalg.svd(np.vstack(factors).T, full_matrices=False)[:2]


def _balanced(rom: LocalRom, points: Law) -> Floats:
    """(runs, values): all that is interpolated, with each part as widely spread as the others."""
    parts = np.split(rom.training_states()[:, 0], [rom.modes.shape[-1]], axis=1)
    if points.kind == "interpolated":
        some = points.table[:, :: 1 + points.table.shape[1] // _SKETCH]
        parts.append((some - some.mean(axis=0)).reshape(len(some), -1))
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
    given = np.tensordot(given, mixing, (0, 0)).astype(np.float32)
    flux = scratch(len(mesh.open_faces), mixing.shape[1])
    for rows in blocks(len(flux), 16 * len(runs)):
        flux[rows] = np.vstack([run.read("phi", slice(1), rows) for run in runs]).T @ mixing
    if problem.strengths is None:
        return FaceModes(given, flux)
    strengths = np.array([problem.strengths.at(blend) for blend in blends])
    return FaceModes(given, flux, np.tensordot(strengths, mixing, (0, 0)).astype(np.float32))


def _pressure_mixing(weighted: Iterable[Floats], count: int) -> tuple[Floats, Floats]:
    """(runs, count), for modes that are orthonormal by volume or zero; the runs' coefficients."""
    left, values = _singular(weighted)
    kept = min(count, int(np.count_nonzero(values > _NOISE * values[0])))
    left, values, rest = left[:, :kept], values[:kept], [(0, 0), (0, count - kept)]
    return np.pad(left / values, rest), np.pad(left * values, rest)[:, None].astype(np.float32)


def fold(nodes: Floats, run: int) -> Ints:
    """A cross-validation fold: all other runs, but on a grid only those off this one's lines.

    A run's row and column would tell far more of it than any runs tell of a new point.
    """
    varying = nodes[:, np.ptp(nodes, axis=0) > 0]
    is_gridded = [2 * len(np.unique(values)) <= len(nodes) for values in varying.T]
    apart = np.flatnonzero((varying != varying[run])[:, is_gridded].all(axis=1))
    apart = apart[apart != run]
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


def weighed_cells(model: Model) -> Ints:
    """Those whose residual counts: all, or on a large mesh a sketch."""
    return sketch_cells(model.problem.mesh, _SKETCH).cells


@np.errstate(over="ignore", invalid="ignore")  # of a logarithm that is far astray
def unavoidable_residuals(model: Model) -> Floats:
    """(runs, weighed cells, equations): at the nearest state to a run that the others can make."""
    rom, found = model.regions[0].roms[0], []
    residual = SteadyResidual(model, rom, cells := weighed_cells(model))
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
        found.append(rows.reshape(len(cells), -1))
    return np.nan_to_num(np.array(found, np.float64), posinf=0.0, neginf=0.0)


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
    scales = np.zeros((problem.mesh.n_cells, noise.shape[1]), np.float32)
    scales[weighed_cells(model)] = 1 / (
        noise + 1e-15 * noise[np.isfinite(noise)].max(initial=1e-15)
    )
    return scales


def with_sample(model: Model, scales: Floats, middle: int) -> Model:
    """Cells ranked by their leverage on the weighted Jacobian at the `middle` run."""
    region, rom = model.regions[0], model.regions[0].roms[0]
    cells, blend = weighed_cells(model), model.training_blend(middle)
    residual, state = SteadyResidual(model, rom, cells), rom.coefficients[middle]
    increment = _DIFFERENCE_STEP * np.abs(rom.coefficients).max()
    rows = residual(blend, np.vstack([state, state + increment * np.eye(state.size)]))
    columns = np.hstack(
        [rows[:, 1:] - rows[:, :1], residual.pressure_gradients(blend, state[0])]
    ) * scales[cells].reshape(-1, 1)
    columns = np.nan_to_num(columns / (np.linalg.norm(columns, axis=0) + 1e-30), posinf=0, neginf=0)
    scores = leverage_scores(
        columns.reshape(len(cells), scales.shape[1], -1), np.eye(columns.shape[1])[None]
    )
    ranking = rank_sketch(model.problem.mesh, Sketch(cells, np.ones(len(cells))), scores)
    rom = replace(rom, operators=Weights(scales), samples={"leverage": (ranking,)})
    return replace(
        model,
        regions=(replace(region, roms=(rom,)),),
        candidates=np.union1d(ranking.cells, model.forced),
    )
