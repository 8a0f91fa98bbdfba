"""The sample and the weights of a steady model's residual."""

from dataclasses import replace

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import scratch
from romcore.parameters.laws import Blend
from romcore.reduction.model import Model
from romcore.reduction.sampling.leverage import leverage_scores
from romcore.reduction.sampling.sketch import Sketch, rank_sketch, sketch_cells
from romcore.roms.steady.plan import Weights
from romcore.roms.steady.solve import Span, SteadyResidual, boundary_marks, without_forces

_DIFFERENCE_STEP = 1e-3
_SKETCH = 2**13  # cells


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
    scales: Floats = scratch(problem.mesh.n_cells, noise.shape[1])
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
