"""The modes of the state. Each is one combination of snapshots, in cells and on faces alike.

So the flux of any state has no divergence, and nut follows the velocity. The pressure is no state:
it has modes of its own, which share the array. So have a turbulence model's fields, whose history
lags the velocity's: in one basis with it, they would hold only the lags that the runs had.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from romcore.errors import InputError
from romcore.fv.equations.memory import Values
from romcore.fv.problem import Problem
from romcore.io.inputs.study import Manifold
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.progress import Progress
from romcore.reduction.manifold.rsvd import randomised_svd, readings
from romcore.reduction.model import Model
from romcore.roms.incompressible.inputs import Inputs
from romcore.train.compression import disturbances, projection_errors

_MOST_MODES, _MOST_VALUES = 256, 20_000_000  # the second is of cells times modes
_TOLERANCE = 1e-4  # of the projection, at which no more modes are taken
_NOISE = 3e-6  # of the first singular value: below it lies the rounding of saved fields
_SLAVED = 1e-3  # of it: nut follows weaker modes only in part, or it would swing with their errors
_SLOWEST = 0.03  # of the usual pace: slower states count no more than those


@dataclass(frozen=True)
class FlowModes:
    cells: Floats  # (cells, components, modes)
    given: Floats
    flux: Floats
    strengths: Floats
    places: Ints  # of the inputs, which are the last modes
    scaling: Floats
    coefficients: Floats  # (runs, steps, modes)
    pressures: Floats
    singular_values: Floats
    energy: float


def most_modes(problem: Problem) -> int:
    """Training holds several arrays of cells by modes, so a large mesh gets fewer."""
    most = _MOST_MODES * (2 if problem.turbulence else 1)  # for each basis
    return min(most, max(32, _MOST_VALUES // problem.mesh.n_cells))


def _earliness(steps: int) -> Floats:
    """(steps,): an early error has longest to grow, and few other states are like the first."""
    return (np.arange(steps) / steps + 0.02) ** -0.5


def emphasis(coefficients: Floats) -> Floats:
    """(runs, steps): how much each state counts, from about 1 up.

    An instability sets its timing while it is still weak, so slow states need the smallest errors.
    """
    sizes = np.sqrt(np.square(coefficients).sum(axis=2).mean(axis=1, keepdims=True)) + 1e-30
    sizes = np.maximum(sizes, 0.01 * sizes.max())
    paces = np.linalg.norm(np.gradient(coefficients, axis=1), axis=2)
    usual = np.quantile(paces, 0.75, axis=1, keepdims=True) + 1e-30
    slowness = np.clip(paces / usual, _SLOWEST, 1) ** -0.5
    return slowness * _earliness(paces.shape[1]) * np.sqrt(sizes.mean() / sizes)


@dataclass(frozen=True)
class Compressor:
    model: Model
    runs: Sequence[Run]
    inputs: Inputs
    settings: Manifold
    most: int
    progress: Progress

    def compress(self) -> FlowModes:
        problem, weights, count = (
            self.model.problem,
            self.model.state_weights,
            len(self.inputs.places),
        )
        slot, solved = problem.slots("p")[0], problem.solved_slots
        wanted = max(1, (self.settings.modes or self.most) - count)
        modes, shares, values, energy, n_flow = self._bases(wanted)
        lifts = self.inputs.lifts
        overlap = np.tensordot(
            modes.cells * weights[:, :, None] ** 2, lifts.cells, ([0, 1], [0, 1])
        )

        steps = np.arange(problem.first_step, problem.n_steps)
        inputs = np.array([self.inputs.along(self.model, r, steps) for r in range(len(self.runs))])
        sizes = np.sqrt(np.square(inputs).mean(axis=(0, 1)))
        cells, given, flux, strengths = (
            np.concatenate([own, (lift - own @ overlap) * sizes], axis=-1, dtype=np.float32)
            for own, lift in zip(modes, lifts, strict=True)
        )
        cells[:, slot] = 0
        cells[:, slot, : n_flow + count] = self._pressure_modes(n_flow + count, shares)

        duals, rates, pressures = modes.cells[:, solved], [], []
        duals *= np.square(weights[:, solved, None])
        volumes = problem.mesh.geometry.volumes / problem.mesh.geometry.volumes.sum()
        for block in self._states():
            rates.append(np.tensordot(block[:, :, solved], duals, axes=2))
            pressures.append((block[:, :, slot] * volumes.astype(np.float32)) @ cells[:, slot])
        shape = (*inputs.shape[:2], -1)
        coefficients = [np.concatenate(rates).reshape(shape) + inputs @ overlap.T, inputs / sizes]
        return FlowModes(
            cells,
            given,
            flux,
            strengths,
            self.inputs.places,
            np.array([self.inputs.levels, 1 / sizes]),
            np.concatenate(coefficients, axis=-1, dtype=np.float32),
            np.concatenate(pressures).reshape(shape),
            values,
            energy,
        )

    def _bases(self, wanted: int) -> tuple[Values, Floats, Floats, float, int]:
        """The modes by falling weight; as `_mixing` has the rest; and how many are the flow's."""
        problem = self.model.problem
        turbulent = [problem.slots(name)[0] for name in problem.turbulent_fields]
        flow = [slot for slot in problem.solved_slots if slot not in turbulent]
        mixing, shares, values, energy = self._mixing(flow, wanted - bool(turbulent) * wanted // 2)
        modes = self._combine(
            mixing, values, np.delete(np.arange(len(problem.components)), turbulent)
        )
        if not turbulent:
            return modes, shares, values, energy, len(values)
        mixing, _, more, more_energy = self._mixing(turbulent, max(1, wanted // 2))
        own, order = (
            self._combine(mixing, more, np.array(turbulent)),
            np.argsort(-np.append(values, more)),
        )
        both = Values(
            *(np.concatenate(pair, axis=-1)[..., order] for pair in zip(modes, own, strict=True))
        )
        return both, shares, np.append(values, more)[order], energy + more_energy, len(values)

    def _parts(self) -> Iterator[tuple[Run, slice, Floats, Floats]]:
        """Blocks of a run: its steps, its states in the cells less the lifts, and its inputs."""
        problem, lifts = self.model.problem, self.inputs.lifts.cells.astype(np.float32)
        for number, run in enumerate(self.runs):
            first = problem.first_step
            steps = range(first, problem.n_steps)
            rest = problem.reference.at(self.model.training_blend(number))
            for block in disturbances(problem, run, rest, steps):
                own = self.inputs.along(self.model, number, first + np.arange(len(block)))
                block -= np.tensordot(own.astype(np.float32), lifts, axes=([1], [2]))
                yield run, slice(first, first + len(block)), block, own
                first += len(block)

    def _states(self) -> Iterator[Floats]:
        return (block for _, _, block, _ in self._parts())

    def _decompose(
        self, rows: Callable[[Floats], Floats], modes: int, stage: str
    ) -> tuple[Floats, Floats, float]:
        problem, done = self.model.problem, 0
        count = len(self.runs) * (problem.n_steps - problem.first_step)

        early = np.tile(_earliness(count // len(self.runs)), len(self.runs))[:, None].astype("f4")

        def blocks() -> Iterator[Floats]:
            nonlocal done
            for block in self._states():
                own = np.ascontiguousarray(rows(block), np.float32).reshape(len(block), -1)
                yield own * early[done % count :][: len(block)]
                done += len(block)
                self.progress(stage, done, readings((count, size)) * count)

        size = rows(np.zeros((1, *self.model.state_weights.shape), np.float32)).size
        found = randomised_svd(blocks, (count, size), modes + modes // 2, seed=self.settings.seed)
        coefficients = found.coefficients.astype(np.float64) / early
        return found.modes, coefficients, float(np.square(coefficients).sum())

    def _mixing(self, solved: list[int], wanted: int) -> tuple[Floats, Floats, Floats, float]:
        """(snapshots, modes); the snapshots' emphasis; the singular values and the energy."""
        weights = self.model.state_weights[:, solved]
        _, rough, energy = self._decompose(lambda b: b[:, :, solved] * weights, wanted, "rSVD")
        if not rough.size:
            raise InputError(
                "the runs never change from their initial state; nothing can be learned"
            )
        shares = emphasis(rough.reshape(len(self.runs), -1, rough.shape[1])).reshape(-1, 1)
        left, values, turn = np.linalg.svd(shares * rough, full_matrices=False)
        kept = min(wanted, np.count_nonzero(values > _NOISE * values[0]))
        if not self.settings.modes:
            errors = projection_errors(values, float(values @ values))
            kept = min(kept, 1 + int(np.argmax(errors <= (self.settings.tolerance or _TOLERANCE))))
        mixing = shares * left[:, :kept] / values[:kept]
        return mixing, shares, np.linalg.norm(rough @ turn[:kept].T, axis=0), energy

    def _combine(self, mixing: Floats, values: Floats, slots: Ints) -> Values:
        """The snapshots' combinations in these components, made orthonormal."""
        problem, lifts, count = self.model.problem, self.inputs.lifts, mixing.shape[1]
        modes = Values(*(np.zeros((*part.shape[:-1], count), np.float32) for part in lifts))
        eddy, done = problem.slots("nut"), 0
        for run, steps, block, inputs in self._parts():
            own = mixing[done : done + len(block)].astype(np.float32)
            modes.cells[:, slots] += np.tensordot(block[:, :, slots], own, axes=([0], [0]))
            if problem.slots("U")[0] in slots:
                flux = run.read("phi", steps) - inputs @ lifts.flux.T
                modes.flux[:] += flux.T.astype(np.float32) @ own
            for slot in eddy:
                walls = run.read("nut_boundary", steps) - inputs @ lifts.given[:, slot].T
                modes.given[:, slot] += walls.T.astype(np.float32) @ own
            done += len(block)
            self.progress("Modes", done, len(mixing))
        gram = np.zeros((count, count))
        for first in range(0, len(modes.cells), 4096):
            rows = (
                modes.cells[first : first + 4096]
                * self.model.state_weights[first : first + 4096, :, None]
            )
            rows = rows.reshape(-1, count).astype(np.float64)
            gram += rows.T @ rows
        turn = np.linalg.inv(np.linalg.cholesky(gram)).T.astype(np.float32)
        modes = Values(*(np.tensordot(part, turn, axes=1) for part in modes))
        for part in (modes.cells, modes.given):
            part[:, eddy] /= (1 + (_SLAVED * values[0] / values) ** 2).astype(np.float32)
        return modes

    def _pressure_modes(self, count: int, shares: Floats) -> Floats:
        """(cells, count), orthonormal by volume. Columns beyond the pressure's rank are zero."""
        problem = self.model.problem
        volumes, slot = problem.mesh.geometry.volumes, problem.slots("p")[0]
        roots = np.sqrt(volumes / volumes.sum())
        wanted = count - len(self.inputs.places)
        rough, weights, _ = self._decompose(lambda b: b[:, :, slot] * roots, wanted, "rSVD of p")
        _, values, turn = np.linalg.svd(shares * weights, full_matrices=False)
        turn = turn[values > _NOISE * values.max(initial=0)][:wanted]
        modes = rough @ turn.T.astype(np.float32)
        for potential in self.inputs.potentials.T * roots:
            new = potential - modes @ (potential @ modes)
            new -= modes @ (new @ modes)
            if np.linalg.norm(new) > 1e-4 * np.linalg.norm(potential):
                modes = np.column_stack([modes, (new / np.linalg.norm(new)).astype(np.float32)])
        return np.pad(modes / roots[:, None], [(0, 0), (0, count - modes.shape[1])])
