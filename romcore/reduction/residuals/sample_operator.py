"""The solver's own equations on a sample, as a function of the modes' coefficients c = (a, s).

The inputs s are boundary values, and known. The rates of a and the pressure's coefficients b make
the weighted residual least:

    r = w [ modes @ dc/dt + f(c, c one solver step before) + grad(pressure modes) @ b ]
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from romcore.fv.equations.memory import Values, flow_size, lay_out, readings
from romcore.fv.equations.residual import (
    Discretiser,
    complete,
    evaluate,
    evaluate_pressure,
)
from romcore.fv.terms.flow import Scheme
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.parameters.laws import Blend
from romcore.reduction.model import LocalRom, Model

_RIDGE = 1e-7  # a uniform pressure has no gradient, and a sample may miss a mode altogether
_BLOCK_BYTES = 64 * 2**20
_MANY, _PART = 4096, 64  # cells, each of which reads about 25 in 3-D


class Balance(NamedTuple):
    """(da/dt, b) = gain @ f + pull @ ds/dt"""

    gain: Floats  # (rates and pressures, sample * solved components)
    lifting: Floats  # (rates and pressures, inputs)


class Operator(ABC):
    def __init__(self, model: Model, rom: LocalRom, cells: Ints, inputs: int) -> None:
        self._model, self._rom, self._rates = model, rom, rom.modes.shape[-1] - inputs
        self.cells = cells

    @abstractmethod
    def outflows(self, blend: Blend, now: Floats, before: Floats) -> Iterator[Floats]:
        """f without the pressure in the cells, in blocks (sample * solved components, states)."""

    @abstractmethod
    def pressure_gradients(self, blend: Blend, state: Floats | None = None) -> Floats:
        """(sample * solved components, modes): the gradient of each pressure mode.

        A free stream's condition depends on the flow, which is that of the coefficients `state`.
        """

    def forces(self, blend: Blend) -> Floats:
        """(sample * solved components, forces): those that hold a mean velocity, at unit size."""
        problem, sample = self._model.problem, self.cells
        rows = [row for row, own in enumerate(problem.sources) if own.kind == "meanVelocityForce"]
        found = np.zeros((len(sample), problem.width, len(rows)), np.float32)
        for place, row in enumerate(rows):
            assert problem.strengths is not None
            inside = np.isin(sample, problem.cells_of(problem.sources[row]))
            found[inside, :3, place] = problem.strengths.at(blend)[row]
        return found[:, problem.solved].reshape(
            len(sample) * len(problem.solved), -1 if rows else 0
        )

    def weights(self) -> Floats:
        """(sample * solved components,)"""
        return self._model.state_weights[self.cells][:, self._model.problem.solved_slots].ravel()

    def columns(self, blend: Blend) -> Floats:
        """(rows, rates, pressures and forces): what each adds to the residual."""
        return np.hstack(
            [self._modes()[:, : self._rates], self.pressure_gradients(blend), self.forces(blend)]
        )

    def _modes(self) -> Floats:
        return np.concatenate(self._rom.modes[self.cells][:, self._model.problem.solved_slots])

    def balance(self, blend: Blend, factors: Floats) -> Balance:
        """The least-squares solution on the sample, whose cells count by `factors`."""
        problem, rates = self._model.problem, self._rates
        weights = (self.weights() * factors.repeat(len(problem.solved))).astype(np.float32)
        columns = self.columns(blend)
        columns *= weights[:, None]
        gram = sum(part.T @ part for part in _in_double(columns))
        sizes = np.sqrt(np.maximum(np.diag(gram), 1e-12 * np.diag(gram).max()))
        inverse = np.linalg.inv(gram + _RIDGE * np.diag(sizes**2))
        inverse = inverse[: rates + self._rom.modes.shape[-1]]  # nothing reads the forces
        gain = np.hstack([(-inverse @ part.T).astype(np.float32) for part in _in_double(columns)])
        gain *= weights
        return Balance(gain, gain @ self._modes()[:, rates:])


class SampleOperator(Operator):
    def __init__(self, model: Model, rom: LocalRom, cells: Ints, inputs: int = 0) -> None:
        assert rom.faces is not None
        super().__init__(model, rom, cells, inputs)
        problem, strengths = model.problem, rom.faces.strengths
        self.submesh = problem.submesh(cells)
        self.size, self.scheme = (
            flow_size(problem, self.submesh),
            Discretiser(problem, self.submesh),
        )
        strengths = np.zeros((0, 3, rom.modes.shape[-1]), "f4") if strengths is None else strengths
        modes = Values(rom.modes, rom.faces.given, rom.faces.flux, strengths)
        self.now, self.before = readings(problem, self.submesh, modes)
        self._kept = threading.local()

    def release(self) -> None:
        vars(self._kept).clear()

    def _memory(self, purpose: str) -> Floats:
        """Each thread keeps its own, since fresh pages cost more than a few evaluations."""
        if not hasattr(self._kept, purpose):
            setattr(self._kept, purpose, aligned_zeros((self.size, LANES)))
        return np.asarray(getattr(self._kept, purpose))

    def outflows(self, blend: Blend, now: Floats, before: Floats) -> Iterator[Floats]:
        size = LANES * max(1, _BLOCK_BYTES // (4 * LANES * len(self.before.places)))
        memory, scheme = self._memory("outflows"), self.scheme(blend)
        for first in range(0, len(now), size):
            levels = zip((self.now, self.before), (now, before), strict=True)
            parts = [
                (r.places, r.values @ c[first : first + size].T.astype("f4")) for r, c in levels
            ]
            yield self._evaluate(evaluate, scheme, memory, parts)

    def pressure_gradients(self, blend: Blend, state: Floats | None = None) -> Floats:
        problem, submesh, scheme = self._model.problem, self.submesh, self.scheme(blend)
        memory = self._memory("pressures")
        if problem.variants is not None:
            state = self._rom.coefficients.mean(axis=(0, 1)) if state is None else state
            for level in (self.now, self.before):
                memory[level.places] = (level.values @ state)[:, None]
            complete(scheme, lay_out(memory, problem, submesh))
        cells = lay_out(np.arange(self.size), problem, submesh).now.cells[
            :, problem.columns("p")[0]
        ]
        modes = np.pad(self._rom.modes[submesh.cells, problem.slots("p")[0]], [(0, 0), (1, 0)])
        found = self._evaluate(evaluate_pressure, scheme, memory, [(cells, modes)])
        return found[:, 1:] - found[:, :1]

    def _evaluate(
        self,
        terms: Callable[..., None],
        scheme: Scheme,
        memory: Floats,
        parts: list[tuple[Any, Floats]],
    ) -> Floats:
        problem, count = self._model.problem, parts[0][1].shape[1]
        flow = lay_out(memory, problem, self.submesh)
        outflow = aligned_zeros((self.submesh.n_sample, problem.width, LANES))
        found = np.empty((len(outflow), len(problem.solved), count), np.float32)
        for first in range(0, count, LANES):
            used = min(LANES, count - first)
            for places, values in parts:
                memory[places, :used] = values[:, first : first + used]
            outflow[:] = 0.0
            terms(scheme, flow, outflow)
            found[:, :, first : first + used] = outflow[:, problem.solved, :used]
        return found.reshape(-1, count)


class PartedOperator(Operator):
    """For many scattered cells. With a few at a time, all that they read stays in the cache."""

    def __init__(self, model: Model, rom: LocalRom, parts: list[Ints], inputs: int) -> None:
        super().__init__(model, rom, np.concatenate(parts), inputs)
        self._parts = [SampleOperator(model, rom, cells, inputs) for cells in parts]

    def outflows(self, blend: Blend, now: Floats, before: Floats) -> Iterator[Floats]:
        for own in blocks(len(now), 4 * len(self.cells) * len(self._model.problem.solved)):
            parts = (part.outflows(blend, now[own], before[own]) for part in self._each())
            yield np.vstack([np.hstack(list(part)) for part in parts])

    def pressure_gradients(self, blend: Blend, state: Floats | None = None) -> Floats:
        return np.vstack([part.pressure_gradients(blend, state) for part in self._each()])

    def _each(self) -> Iterator[SampleOperator]:
        for part in self._parts:
            yield part
            part.release()


def operator_on(model: Model, rom: LocalRom, cells: Ints, inputs: int = 0) -> Operator:
    if _MANY < len(cells) < model.problem.mesh.n_cells:  # a sketch
        return PartedOperator(model, rom, np.array_split(cells, -(-len(cells) // _PART)), inputs)
    return SampleOperator(model, rom, cells, inputs)


def _in_double(rows: Floats) -> Iterator[Floats]:
    return (rows[first : first + 8192].astype(np.float64) for first in range(0, len(rows), 8192))
