"""Scaling the snapshots and compressing them to rSVD modes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from romcore.errors import InputError
from romcore.fv.problem import Problem
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks, joined, scratch
from romcore.kernels.team import ALONE, Team
from romcore.progress import Progress
from romcore.reduction.manifold.rsvd import (
    Blocks,
    Combined,
    Decomposition,
    combined,
    decomposed,
    randomised_svd,
    readings,
)
from romcore.reduction.sampling.sketch import is_large, sketch_cells
from romcore.train.ranks import Ranks

DEFAULT_MODES, AUGMENTED_MODES, MOST_MODES = 150, 320, 400
_SKETCH, _SPARE = 2**15, 32  # cells, and modes beyond those that are wanted


@dataclass(frozen=True)
class Basis:
    modes: Floats  # (cells, components, modes), in the fields' units
    singular_values: Floats
    coefficients: Floats  # (runs, steps, modes)
    energy: float
    extra: Floats | None = None  # (states, modes): the coefficients of the extra runs


def disturbances(
    problem: Problem, run: Run, reference: Floats, steps: range, cells: slice | Ints = slice(None)
) -> Iterator[Floats]:
    """Blocks (steps, cells, components) of a run less its `reference` (those cells, width)."""
    origin = reference[:, problem.components]
    read, taken = (cells, slice(None)) if isinstance(cells, slice) else (slice(None), cells)
    for some in blocks(len(steps), 4 * len(range(run.mesh.n_cells)[read]) * origin.shape[1]):
        part = steps[some]
        block = np.empty((len(part), *origin.shape), np.float32)
        for field in problem.stored_fields:
            values = run.read(field, slice(part.start, part.stop, part.step), read)[:, taken]
            values = problem.physics.stored(field, values)
            for place, column in enumerate(problem.columns(field)):
                if column in problem.components:
                    slot = problem.components.index(column)
                    own = values[:, :, place] if field == "U" else values
                    block[:, :, slot] = own - origin[:, slot].astype(own.dtype)
        yield block


def state_weights(
    problem: Problem, runs: list[Run], references: list[Floats], normalisation: str
) -> Floats:
    """(cells, components): what makes a state unitless before it is compressed.

    "l2" is the root of the volume over each field's typical disturbance, which makes the modes
    optimal in the L2 norm. "paper" is the volume over each field's largest norm.
    """
    volumes = problem.mesh.geometry.volumes / problem.mesh.geometry.volumes.sum()
    steps = range(not problem.steady, problem.n_steps, max(1, problem.n_steps // 16))
    squares = []
    for run, reference in zip(runs, references, strict=True):
        paper = normalisation == "paper"
        for block in disturbances(problem, run, 0 * reference if paper else reference, steps):
            weights = np.ones_like(volumes) if paper else volumes
            squares.append(weights @ np.square(block, dtype=np.float64))
    by_field = np.concatenate(squares)
    is_velocity = np.array(problem.components) < 3
    by_field[:, is_velocity] = by_field[:, is_velocity].sum(axis=1, keepdims=True)
    sizes = np.sqrt(by_field.max(axis=0) if normalisation == "paper" else by_field.mean(axis=0))
    sizes[sizes == 0] = 1.0  # a field that never changes
    measure = volumes * len(volumes) if normalisation == "paper" else np.sqrt(volumes)
    return np.asarray(measure[:, None] / sizes, dtype=np.float32)


@dataclass(frozen=True)
class Snapshots:
    """The scaled disturbances of some runs over some steps, as a matrix that stays on disk."""

    problem: Problem
    runs: list[Run]
    references: list[Floats]
    weights: Floats
    steps: range
    extra: tuple[Floats, ...] = ()  # more disturbances, each (states, cells, components)

    def compress(
        self,
        modes: int | None,
        tolerance: float | None,
        seed: int,
        ranks: Ranks,
        progress: Progress,
    ) -> Basis:
        own, count, weights = len(self.runs) * len(self.steps), self._count, self.weights
        usual = AUGMENTED_MODES if self.extra else DEFAULT_MODES
        wanted = modes or (MOST_MODES if tolerance else usual)
        if modes and modes > min(count, self.weights.size):
            raise _too_many(modes, min(count, self.weights.size))
        if is_large(self.problem.mesh):
            found = self._by_sketch(wanted, seed, ranks, progress)
        else:
            shares = list(ranks.together(partial(self._on_share, wanted, seed, progress), progress))
            found = shares[0]._replace(modes=joined((own.modes for own in shares), weights.size))
        kept = len(found.singular_values)
        if kept == 0:
            raise InputError(
                "the runs never change from their initial state; nothing can be learned"
            )
        if tolerance:
            errors = projection_errors(found.singular_values, found.energy)
            if errors[-1] > tolerance:
                raise InputError(
                    f"{kept} modes leave a projection error of {errors[-1]:.2g}, above the "
                    f"tolerance {tolerance:g}; raise manifold.tolerance or manifold.modes"
                )
            kept = int(np.argmax(errors <= tolerance)) + 1
        elif modes and kept < modes:
            raise _too_many(modes, kept)
        physical = found.modes[:, :kept]
        physical /= weights.reshape(-1, 1)
        return Basis(
            physical.reshape(*weights.shape, kept),
            found.singular_values[:kept] * np.sqrt(own / count),  # as if of the runs alone
            found.coefficients[:own, :kept].reshape(len(self.runs), len(self.steps), kept),
            found.energy * (own / count),
            found.coefficients[own:, :kept] if self.extra else None,
        )

    @property
    def _count(self) -> int:
        return len(self.runs) * len(self.steps) + sum(map(len, self.extra))

    def _scaled(self, cells: slice | Ints, weights: Floats) -> Iterator[Floats]:
        """Blocks (snapshots, unknowns in those cells)."""
        for run, reference in zip(self.runs, self.references, strict=True):
            for block in disturbances(self.problem, run, reference[cells], self.steps, cells):
                yield np.multiply(block, weights, out=block).reshape(len(block), -1)
        for states in self.extra:
            for part in blocks(len(states), weights.nbytes):
                yield (states[part, cells] * weights).reshape(-1, weights.size)

    def _on_share(self, modes: int, seed: int, progress: Progress, team: Team) -> Decomposition:
        """With the modes' rows for this rank's cells only."""
        weights = self.weights[cells := team.share(len(self.weights))]
        scaled, shape = partial(self._scaled, cells, weights), (self._count, weights.size)
        return decompose(scaled, shape, modes, seed, partial(progress, "rSVD"), team)

    def _by_sketch(self, modes: int, seed: int, ranks: Ranks, progress: Progress) -> Decomposition:
        """Reads the snapshots twice: on a sketch, for their combinations, and then in blocks."""
        some = replace(self, steps=self.steps[:: 1 + len(self.steps) // 6], extra=())
        parts = blocks(len(self.weights), 4 * len(some.steps) * self.weights[0].nbytes)
        energies = joined(ranks.map(some._energies, parts, "Scaling", progress), len(self.weights))
        cells, counts = sketch_cells(self.problem.mesh, _SKETCH, energies)
        weights = self.weights[cells] * np.sqrt(counts, dtype=np.float32)[:, None]
        sources = range(len(self.runs) + len(self.extra))
        read = partial(self._on_sketch, cells, weights)
        held = joined(ranks.map(read, sources, "Reading the snapshots", progress), self._count)
        rows = [held[part] for part in blocks(len(held), weights.nbytes)]
        rough = decompose(rows.copy, held.shape, modes + _SPARE, seed, partial(progress, "rSVD"))
        if not len(rough.singular_values):
            return rough
        work = partial(self._combined, rough.coefficients / rough.singular_values**2)
        parts = blocks(len(self.weights), 2 * self._count * self.weights[0].nbytes)
        found = ranks.map(work, parts, "Combining the snapshots", progress)
        return decomposed(found, scratch(self.weights.size, len(rough.singular_values)), modes)

    def _energies(self, cells: slice) -> Floats:
        weights = self.weights[cells]
        squares = sum(np.square(own).sum(axis=0) for own in self._scaled(cells, weights))
        return np.asarray(np.reshape(squares, weights.shape).sum(axis=1))

    def _on_sketch(self, cells: Ints, weights: Floats, source: int) -> Floats:
        """The snapshots of one run, or after those of one extra run."""
        place = source - len(self.runs)
        own = replace(
            self,
            runs=self.runs[source : source + 1],
            references=self.references[source : source + 1],
            extra=self.extra[place : place + 1] * (place >= 0),
        )
        return np.asarray(joined(own._scaled(cells, weights), own._count))

    def _combined(self, mixing: Floats, cells: slice) -> Combined:
        return combined(np.concatenate(list(self._scaled(cells, self.weights[cells]))), mixing)


def decompose(
    read: Blocks,
    shape: tuple[int, int],
    modes: int,
    seed: int,
    show: Callable[[int, int], None],
    team: Team = ALONE,
) -> Decomposition:
    """`randomised_svd`, which shows how many snapshots it has read, and of how many."""
    done = 0

    def shown() -> Iterator[Floats]:
        nonlocal done
        for block in read():
            yield block
            done += len(block)
            show(done, readings(shape) * shape[0])

    return randomised_svd(shown, shape, modes, seed=seed, total=team.total)


def projection_errors(singular_values: Floats, energy: float) -> Floats:
    """The training snapshots' relative error with 1, 2, ... modes."""
    squares = singular_values**2
    beyond = np.append(np.cumsum(squares[:0:-1])[::-1], 0.0)
    return np.sqrt((beyond + max(energy - squares.sum(), 0.0)) / energy)


def _too_many(modes: int, rank: int) -> InputError:
    return InputError(
        f"modes = {modes} is more than the snapshots' rank of {rank}; lower it, or leave it out",
        field="manifold.modes",
    )


def change_of_basis(old: Floats, new: Floats, weights: Floats) -> Floats:
    """(new modes, old modes): the coefficients on `new` of each mode of `old`."""
    total = np.zeros((new.shape[-1], old.shape[-1]))
    for start in range(0, len(weights), 2048):
        cells = slice(start, start + 2048)
        weighted = np.square(weights[cells, :, None]) * old[cells]
        total += np.tensordot(new[cells], weighted, axes=([0, 1], [0, 1]))
    return total.astype(np.float32)
