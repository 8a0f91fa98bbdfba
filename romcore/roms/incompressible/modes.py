"""The modes of the state. Each is one combination of snapshots, in cells and on faces alike.

So the flux of any state has no divergence, and nut follows the velocity. The pressure is no state:
it has modes of its own, which share the array. So have a turbulence model's fields, whose history
lags the velocity's: in one basis with it, they would hold only the lags that the runs had.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from romcore.errors import InputError
from romcore.io.inputs.study import Manifold, Study
from romcore.io.snapshots.run import Run
from romcore.io.snapshots.tree import Place, Streamed
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks, scratch
from romcore.progress import Progress
from romcore.reduction.model import Model
from romcore.reduction.sampling.sketch import Sketch
from romcore.roms.incompressible.inputs import Inputs
from romcore.train.compression import decompose, disturbances, projection_errors
from romcore.train.ranks import Ranks

_MOST_MODES = 256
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


def most_modes(study: Study, *, turbulent: bool) -> int:
    """Turbulence has a basis of its own, and runs under histories pass through many more states."""
    return round(_MOST_MODES * (2 if turbulent else 1.25 if study.scheduled else 1))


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


class _Basis(NamedTuple):
    slots: list[int]  # the components that its modes have
    mixing: Floats  # (snapshots, modes)
    values: Floats  # singular
    energy: float


@dataclass(frozen=True)
class Compressor:
    """It reads the runs twice: on a sketch of the cells, to find each mode's combination of the
    snapshots, and in blocks of cells, to form the modes.
    """

    model: Model
    runs: Sequence[Run]
    inputs: Inputs
    settings: Manifold
    most: int
    sketch: Sketch
    folder: Path  # for the blocks, each of which any rank may make and any other finish
    ranks: Ranks
    progress: Progress

    @cached_property
    def _given(self) -> Floats:
        """(runs, steps, inputs)"""
        steps = np.arange(self.model.problem.first_step, self.model.problem.n_steps)
        return np.array([self.inputs.along(self.model, r, steps) for r in range(len(self.runs))])

    def compress(self) -> FlowModes:
        """For a stage to store: its largest arrays are streamed."""
        problem, lifts, given = self.model.problem, self.inputs.lifts, self._given
        bases, pressure = self._bases()
        values = np.concatenate([own.values for own in bases])
        rank, count = np.argsort(np.argsort(-values)), len(self.inputs.places)
        columns = np.split(rank, np.cumsum([len(own.values) for own in bases])[:-1])
        shape = (*lifts.cells.shape[:-1], len(rank) + count)
        parts = blocks(shape[0], 8 * shape[1] * max(len(pressure), shape[2]))
        flow, pressures = self._combine(parts, shape[2], bases, columns, pressure)

        values, sizes = -np.sort(-values), np.sqrt(np.square(given).mean(axis=(0, 1)))
        turn = np.linalg.inv(np.linalg.cholesky(flow.gram)).T
        slaved = (1 + (_SLAVED * values[0] / values) ** 2).astype(np.float32)
        overlap, pressure_turn = turn.T @ flow.lifts, _orthonormalising(pressures.gram, shape[2])
        finished = partial(_with_inputs, overlap.astype(np.float32), sizes)
        turned = partial(self._turned, turn.astype(np.float32), pressure_turn, slaved, finished)
        mixing = (bases[0].mixing @ turn[columns[0]]).astype(np.float32)
        on_boundary = scratch(*lifts.given.shape[:2], shape[2])
        on_boundary[..., len(rank) :] = lifts.given * sizes
        for own in problem.slots("nut"):
            eddy = partial(self._on_faces, "nut_boundary", lifts.given[:, own], mixing / slaved)
            for rows in blocks(len(on_boundary), 16 * max(mixing.shape)):
                on_boundary[rows, own] = eddy(finished, rows)
        flux = partial(self._on_faces, "phi", lifts.flux, mixing, finished)
        faces = blocks(len(lifts.flux), 16 * max(mixing.shape))
        rates = (flow.snapshots @ turn).reshape(*given.shape[:2], -1) + given @ overlap.T
        return FlowModes(
            self._streamed(shape, turned, parts, "Modes"),
            on_boundary,
            self._streamed((len(lifts.flux), shape[2]), flux, faces, "Modes on faces"),
            finished(np.zeros((*lifts.strengths.shape[:2], len(rank)), "f4"), lifts.strengths),
            self.inputs.places,
            np.array([self.inputs.levels, 1 / sizes]),
            np.concatenate([rates, given / sizes], axis=-1, dtype=np.float32),
            (pressures.snapshots @ pressure_turn).astype(np.float32).reshape(*given.shape[:2], -1),
            values,
            sum(own.energy for own in bases),
        )

    def _streamed(
        self,
        shape: tuple[int, ...],
        rows: Callable[[slice], Floats],
        parts: list[slice],
        stage: str,
    ) -> Floats:
        def fill(place: Place) -> None:
            deque(self.ranks.map(partial(_write, place, rows), parts, stage, self.progress), 0)

        return cast(Floats, Streamed(shape, fill))

    def _states(self, cells: slice | Ints, run: int) -> Floats:
        """(snapshots, cells, components), less the reference and the lifts."""
        problem, lifts = self.model.problem, self.inputs.lifts.cells[cells].astype(np.float32)
        rest, done = problem.reference.at(self.model.training_blend(run), cells), 0
        steps = range(problem.first_step, problem.n_steps)
        found = scratch(len(steps), *lifts.shape[:2])
        for block in disturbances(problem, self.runs[run], rest, steps, cells):
            own = slice(done, done := done + len(block))
            found[own] = block - np.tensordot(self._given[run, own].astype("f4"), lifts, (1, 2))
        return np.asarray(found)

    def _bases(self) -> tuple[list[_Basis], Floats]:
        """The flow's, the turbulence's if there is any, and the pressure's mixing."""
        problem, (cells, counts) = self.model.problem, self.sketch
        states = scratch(*self._given.shape[:2], len(cells), len(problem.components))
        read, runs = partial(self._states, cells), range(len(self.runs))
        for run, own in enumerate(
            self.ranks.map(read, runs, "Reading the snapshots", self.progress)
        ):
            states[run] = own
        states = states.reshape(-1, *states.shape[2:])
        weights = self.model.state_weights[cells] * np.sqrt(counts, dtype=np.float32)[:, None]
        wanted = max(1, (self.settings.modes or self.most) - len(self.inputs.places))
        turbulent, slot = (
            [problem.slots(name)[0] for name in problem.turbulent_fields],
            problem.slots("p")[0],
        )
        flow = [own for own in problem.solved_slots if own not in turbulent]
        first, shares = self._basis(states, weights, flow, wanted - bool(turbulent) * wanted // 2)
        bases = [first._replace(slots=flow + problem.slots("nut"))]
        if turbulent:
            bases.append(self._basis(states, weights, turbulent, max(1, wanted // 2))[0])
        volumes = problem.mesh.geometry.volumes
        weights[:, slot] = np.sqrt(counts * volumes[cells] / volumes.sum())
        rough = self._decompose(states, weights, [slot], len(first.values), "rSVD of p")
        left, values, _ = np.linalg.svd(shares * rough, full_matrices=False)
        kept = min(len(first.values), np.count_nonzero(values > _NOISE * values.max(initial=0)))
        return bases, shares * left[:, :kept] / values[:kept]

    def _decompose(
        self, states: Floats, weights: Floats, slots: list[int], modes: int, stage: str
    ) -> Floats:
        """The snapshots' coefficients on half as many modes again."""
        early = np.tile(_earliness(self._given.shape[1]), len(self.runs))[:, None].astype("f4")
        shape, show = (len(states), states.shape[1] * len(slots)), partial(self.progress, stage)

        def scaled() -> Iterator[Floats]:
            for part in blocks(len(states), states[0].nbytes):
                own = np.multiply(states[part][:, :, slots], weights[:, slots], order="C")
                yield own.reshape(len(own), -1) * early[part]

        found = decompose(scaled, shape, modes + modes // 2, self.settings.seed, show)
        return np.asarray(found.coefficients.astype(np.float64) / early)

    def _basis(
        self, states: Floats, weights: Floats, slots: list[int], wanted: int
    ) -> tuple[_Basis, Floats]:
        """And the snapshots' emphasis."""
        rough = self._decompose(states, weights, slots, wanted, "rSVD")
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
        mixing, sizes = shares * left[:, :kept] / values[:kept], rough @ turn[:kept].T
        return _Basis(
            slots, mixing, np.linalg.norm(sizes, axis=0), float(np.square(rough).sum())
        ), shares

    def _combine(
        self,
        parts: list[slice],
        width: int,
        bases: list[_Basis],
        columns: Sequence[Ints],
        pressure: Floats,
    ) -> tuple["_Products", "_Products"]:
        """Writes the combinations in the cells. The pressure's are followed by the potentials."""
        work = partial(self._combined, width, bases, columns, pressure)
        found = self.ranks.map(work, parts, "Combining the snapshots", self.progress)
        return reduce(lambda a, b: (a[0] + b[0], a[1] + b[1]), found)

    def _combined(
        self,
        width: int,
        bases: list[_Basis],
        columns: Sequence[Ints],
        pressure: Floats,
        cells: slice,
    ) -> tuple["_Products", "_Products"]:
        problem, potentials = self.model.problem, self.inputs.potentials[cells]
        slot, volumes = problem.slots("p")[0], problem.mesh.geometry.volumes
        shares = np.sqrt(volumes[cells, None] / volumes.sum(), dtype=np.float32)
        flow = _Products(sum(map(len, columns)), len(pressure), len(self.inputs.places))
        pressures = _Products(pressure.shape[1] + potentials.shape[1], len(pressure), 0)
        weights = self.model.state_weights[cells]
        states = np.empty((weights.shape[1], len(pressure), len(weights)), np.float32)
        for run, part in enumerate(np.split(states, len(self.runs), axis=1)):
            part[:] = self._states(cells, run).transpose(2, 0, 1)
        found = np.zeros((*weights.shape, width), np.float32)
        for basis, own in zip(bases, columns, strict=True):
            for place in basis.slots:
                found[:, place, own] = rows = states[place].T @ basis.mixing.astype(np.float32)
                lifts = self.inputs.lifts.cells[cells, place]
                flow.add(own, rows, weights[:, place, None], states[place], lifts)
        rows = np.hstack([states[slot].T @ pressure.astype(np.float32), potentials], dtype="f4")
        found[:, slot, : rows.shape[1]] = rows
        pressures.add(np.arange(rows.shape[1]), rows, shares, states[slot], rows[:, :0])
        np.save(self._block(cells), found)
        return flow, pressures

    def _block(self, cells: slice) -> Path:
        return self.folder / f"{cells.start}.npy"

    def _turned(
        self,
        turn: Floats,
        pressure_turn: Floats,
        slaved: Floats,
        finished: Callable[[Floats, Floats], Floats],
        cells: slice,
    ) -> Floats:
        """A block of the modes, once all blocks have said what makes them orthonormal."""
        problem, lifts = self.model.problem, self.inputs.lifts.cells[cells]
        found, slot = np.load(self._block(cells)), problem.slots("p")[0]
        self._block(cells).unlink()
        for rows in blocks(len(found), 8 * found[:1].nbytes):
            own = np.tensordot(found[rows, :, : len(turn)], turn, 1)
            own[:, problem.slots("nut")] /= slaved
            pressures = found[rows, slot, : len(pressure_turn)].astype(np.float64) @ pressure_turn
            found[rows] = finished(own, lifts[rows])
            found[rows, slot] = pressures
        return np.asarray(found)

    def _on_faces(
        self,
        name: str,
        lift: Floats,
        mixing: Floats,
        finished: Callable[[Floats, Floats], Floats],
        rows: slice,
    ) -> Floats:
        steps = slice(self.model.problem.first_step, self.model.problem.n_steps)
        saved = np.concatenate([run.read(name, steps, rows) for run in self.runs])
        saved -= np.concatenate(self._given).astype(saved.dtype) @ lift[rows].T.astype(saved.dtype)
        return finished(saved.T @ mixing, lift[rows])


def _write(place: Place, rows: Callable[[slice], Floats], part: slice) -> None:
    place.write(part.start, rows(part))


def _with_inputs(overlap: Floats, sizes: Floats, modes: Floats, lifts: Floats) -> Floats:
    """An input's mode is its lift, less what the others hold of that."""
    return np.concatenate([modes, (lifts - modes @ overlap) * sizes], axis=-1, dtype=np.float32)


class _Products:
    """The weighted products of some modes with each other, the snapshots and the lifts."""

    def __init__(self, modes: int, snapshots: int, lifts: int) -> None:
        self.gram, self.lifts = np.zeros((modes, modes)), np.zeros((modes, lifts))
        self.snapshots = np.zeros((snapshots, modes))

    def __add__(self, other: "_Products") -> "_Products":
        total = _Products(0, 0, 0)
        total.gram, total.lifts = self.gram + other.gram, self.lifts + other.lifts
        total.snapshots = self.snapshots + other.snapshots
        return total

    def add(
        self, columns: Ints, rows: Floats, weights: Floats, snapshots: Floats, lifts: Floats
    ) -> None:
        weighted = (rows * weights).astype(np.float64)
        self.gram[np.ix_(columns, columns)] += weighted.T @ weighted
        self.lifts[columns] += weighted.T @ (weights * lifts)
        self.snapshots[:, columns] += snapshots @ (rows * np.square(weights))


def _orthonormalising(gram: Floats, width: int) -> Floats:
    """(vectors, width), by Gram and Schmidt. One that adds nothing leaves zeros at the end."""
    turn, count = np.zeros((len(gram), width)), 0
    for number, new in enumerate(np.eye(len(gram))):
        for _ in range(2):
            new -= turn @ (turn.T @ (gram @ new))
        if (square := new @ gram @ new) > 1e-8 * gram[number, number]:
            turn[:, count], count = new / np.sqrt(square), count + 1
    return turn
