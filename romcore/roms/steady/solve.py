"""A steady state: the combination of the runs whose residual on the sample is least.

    c = sum_i y_i c_i,  with y such that the boundary values are the request's

The solver's own equations have no defect, and give the pressure coefficients of its own. Otherwise
the residual is that of romserve's fluxes, less the runs' residuals, interpolated.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from romcore.errors import SolveError
from romcore.fv.boundary import FREESTREAM, held_shares
from romcore.kernels.arrays import Floats, Ints
from romcore.parameters.laws import Blend
from romcore.reduction.model import LocalRom, Model
from romcore.reduction.residuals.collocation import Collocation
from romcore.reduction.residuals.sample_operator import operator_on
from romcore.reduction.sampling.sample import Weighting
from romcore.roms.steady.gauss_newton import DIFFERENCE_STEP, improve, make_system

_SETTLED = 1e-4  # of the runs' spread: the error at which the iteration ends
_NEAR = 0.02  # of it: so far from where it was taken, a Jacobian still serves
_RANK = 1e-6


class SteadyResidual:
    """Rows are the sample's equations, cell after cell."""

    def __init__(self, model: Model, rom: LocalRom, cells: Ints) -> None:
        self._model, self._rom, self._cells = model, rom, cells
        self._operator = operator_on(model, rom, cells) if rom.faces else None
        if self._operator is None:
            self._collocation = Collocation(model, rom, rom.subspace, Weighting.even(cells))

    def __call__(self, blend: Blend, states: Floats) -> Floats:
        """(rows, states), for coefficients (states, modes), without the pressure's own."""
        if self._operator:
            return np.hstack(list(self._operator.outflows(blend, states, states)))
        return self._fluxes(blend, states) - (self._defects @ blend.weights)[:, None]

    def pressure_gradients(self, blend: Blend, state: Floats) -> Floats:
        """(rows, modes or 0): what each of the pressure's own coefficients adds."""
        if self._operator is None:
            return self._defects[:, :0]
        if self._has_fixed_gradients:
            return self._fixed_gradients
        return self._operator.pressure_gradients(blend, state)

    @cached_property
    def _has_fixed_gradients(self) -> bool:
        """On a free stream's face, the pressure's condition follows the flow."""
        problem, mesh = self._model.problem, self._model.problem.mesh
        variants = np.zeros((0, 1)) if problem.variants is None else problem.variants
        faces = len(mesh.neighbour) + np.flatnonzero((variants == FREESTREAM).any(axis=1))
        is_beside = np.isin(mesh.owner[faces], self._cells).any()
        return problem.points.kind == "constant" and not is_beside

    def forces(self, blend: Blend) -> Floats:
        return self._operator.forces(blend) if self._operator else self._defects[:, :0]

    @cached_property
    def _fixed_gradients(self) -> Floats:
        assert self._operator is not None
        return self._operator.pressure_gradients(self._model.training_blend(0))

    def _fluxes(self, blend: Blend, states: Floats) -> Floats:
        space = self._rom.subspace
        new, old = self._collocation.terms(blend, space.features(space.encode(states)), 1)
        return (new + old)[:, :, self._model.problem.equations].reshape(len(states), -1).T

    @cached_property
    def _defects(self) -> Floats:
        runs = enumerate(self._rom.coefficients)
        return np.hstack([self._fluxes(self._model.training_blend(run), c) for run, c in runs])


def without_forces(rows: Floats, forces: Floats) -> Floats:
    """Less the part that forces of free size can balance."""
    return rows - forces @ (np.linalg.pinv(forces) @ rows) if forces.size else rows


def boundary_marks(model: Model) -> Ints:
    """A few places, as `Problem.given_at` takes them, whose values tell the runs apart."""
    problem = model.problem
    blends = list(map(model.training_blend, range(len(model.interpolant.nodes))))
    values = np.array([problem.boundary.at(blend) for blend in blends])
    parts = [(values - values.mean(axis=0)) * (held_shares(problem.kinds) + (values != 0) > 0)]
    every = [np.indices(values.shape[1:]).reshape(2, -1).T]
    if problem.strengths:
        values = np.array([problem.strengths.at(blend) for blend in blends])
        parts.append((values - values.mean(axis=0)) * (np.ptp(values, axis=0) > 0))
        every.append(np.array([(~row, axis) for row, axis in np.ndindex(values.shape[1:])]))
    scaled = (own / (np.abs(own).max(axis=(0, 1)) + 1e-300) for own in parts)
    left = np.hstack([own.reshape(len(own), -1) for own in scaled])
    places: list[int] = []
    while (lengths := np.linalg.norm(left, axis=0)).max() > 1e-4 and len(places) < len(left):
        places.append(int(lengths.argmax()))
        direction = left[:, places[-1]] / lengths.max()
        left = left - np.outer(direction, direction @ left)
    return np.vstack(every).astype(np.int64)[places]


class Solution(NamedTuple):
    state: Floats  # as `LocalRom.training_states`
    residual: float
    evaluations: int


@dataclass(frozen=True, eq=False)
class Span:
    """The states that some of the runs can make."""

    model: Model
    rom: LocalRom
    runs: Ints
    marks: Ints

    def _marked(self, blend: Blend) -> Floats:
        """The modes hold a turbulence field's logarithm, so that must be met too."""
        values = self.model.problem.given_at(blend, self.marks)[0]
        return np.concatenate([values, np.log(np.maximum(values[self._logged], 1e-30))])

    @cached_property
    def _logged(self) -> Ints:
        problem, (rows, columns) = self.model.problem, self.marks.T
        turbulent = [problem.columns(name)[0] for name in problem.turbulent_fields]
        return np.flatnonzero(np.isin(columns, turbulent) & (rows >= 0))

    @cached_property
    def _conditions(self) -> tuple[Floats, Floats, Floats]:
        """The weights sum to one and meet the marks: A y = (1, (marked - mean) / size)."""
        marked = np.array([self._marked(self.model.training_blend(run)) for run in self.runs])
        mean, size = marked.mean(axis=0), np.ptp(marked, axis=0) + 1e-300
        return np.vstack([np.ones(len(marked)), ((marked - mean) / size).T]), mean, size

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.pinv(self._conditions[0], 1e-4)

    @cached_property
    def _states(self) -> Floats:
        return self.rom.training_states(self.runs)[:, 0].astype(np.float64)

    @cached_property
    def moves(self) -> tuple[Floats, Floats]:
        """Orthogonal changes of the coefficients that keep the conditions; and the pressure's."""
        own, pressures = np.split(self._states, [self.rom.modes.shape[-1]], axis=1)
        free = np.eye(len(own)) - self._inverse @ self._conditions[0]
        return _directions(free @ own, own), _directions(pressures, pressures)

    def first_guess(self, blend: Blend) -> Floats:
        """The interpolation, moved as little as can be to meet the conditions."""
        (matrix, mean, size), weights = self._conditions, blend.weights[self.runs]
        wanted = np.append(1.0, (self._marked(blend) - mean) / size)
        return np.asarray((weights + self._inverse @ (wanted - matrix @ weights)) @ self._states)


def _directions(changes: Floats, states: Floats) -> Floats:
    """Rows as long as the `states` are spread."""
    if not changes.size:
        return np.empty((0, 0))
    spread = np.linalg.norm(states.std(axis=0)) or np.linalg.norm(states[0])
    _, sizes, directions = np.linalg.svd(changes, full_matrices=False)
    return np.asarray(spread * directions[sizes > _RANK * np.linalg.norm(states) + 1e-300])


@np.errstate(invalid="ignore", over="ignore")  # a divergence gets an error of its own
def solve_steady(
    residual: SteadyResidual,
    scales: Floats,
    span: Span,
    blend: Blend,
    damping: float,
    iterations: int,
) -> Solution:
    """Gauss-Newton, with the Jacobian kept while the state stays near where it was taken."""
    (moves, shifts), start, modes = span.moves, span.first_guess(blend), span.rom.modes.shape[-1]
    guess, pressures, scales = start[:modes], start[modes:], scales[:, None]
    forces = residual.forces(blend) * scales
    gradients = without_forces(residual.pressure_gradients(blend, guess) * scales, forces)
    system = make_system(gradients @ pressures, gradients @ shifts.T, len(moves), damping)
    way, count = system.way, len(moves)
    probes = np.concatenate([np.zeros((1, modes)), DIFFERENCE_STEP * moves])
    evaluations, distance, last = 0, np.inf, 0.0
    for _ in range(iterations):
        if distance > _NEAR:
            distance, last = 0.0, 0.0
        states = guess + way[:count] @ moves + probes[: 1 if last else None]
        rows = without_forces(residual(blend, states) * scales, forces)
        length, left = improve(system, np.ascontiguousarray(rows, np.float64))
        if not np.isfinite(left):
            raise SolveError("the steady solve diverged; stay nearer the trained range")
        evaluations, distance = evaluations + len(states), distance + length
        # The next update would be shorter by the same ratio.
        if length < _SETTLED or length**2 < _SETTLED * last:
            break
        last = length
    state = np.concatenate([guess + way[:count] @ moves, pressures + way[count:] @ shifts])
    return Solution(state, left, evaluations)
