"""The solver's own equations on a sample, as a function of the modes' coefficients c = (a, s).

The inputs s are boundary values, and known. The rates of a and the pressure's coefficients b make
the weighted residual least:

    r = w [ modes @ dc/dt + f(c, c one solver step before) + grad(pressure modes) @ b ]
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from romcore.fv.equations.memory import Reading, Values, flow_size, lay_out, readings
from romcore.fv.equations.residual import (
    Discretiser,
    evaluate,
    evaluate_faces,
    evaluate_pressure,
)
from romcore.fv.terms.flow import Flow, Scheme
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks
from romcore.kernels.compiled import kernel
from romcore.kernels.lanes import LANES, aligned_zeros
from romcore.parameters.laws import Blend
from romcore.reduction.model import LocalRom, Model

_BLOCK_BYTES, _FEWEST = 4 * 2**20, 12  # of the states that are read at once; sets of lanes
_MANY, _PART = 4096, 64  # cells, each of which reads about 25 in 3-D


class _Workspace(NamedTuple):
    memory: Floats
    flow: Flow  # views of it
    result: Floats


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

    def weights(self, factors: Floats | float = 1.0) -> Floats:
        """(sample * solved components,), if the cells count by `factors`."""
        own = self._model.state_weights[self.cells][:, self._model.problem.solved_slots]
        return (own * np.reshape(factors, (-1, 1))).astype(np.float32).ravel()

    def columns(self, blend: Blend) -> Floats:
        """(rows, rates, pressures and forces): what each adds to the residual."""
        return np.hstack(
            [self._modes()[:, : self._rates], self.pressure_gradients(blend), self.forces(blend)]
        )

    def _modes(self) -> Floats:
        return np.concatenate(self._rom.modes[self.cells][:, self._model.problem.solved_slots])

    def input_modes(self) -> Floats:
        return self._modes()[:, self._rates :]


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
        if problem.steady:  # single precision leaves more noise than its solve has to correct
            self.now, self.before = (
                own._replace(values=own.values.astype(np.float64))
                for own in (self.now, self.before)
            )
        self._kept = threading.local()

    def release(self) -> None:
        vars(self._kept).clear()

    def _workspace(self, purpose: str, rows: int = 0) -> _Workspace:
        """Each thread keeps its own, since fresh pages cost more than a few evaluations."""
        if not hasattr(self._kept, purpose):
            problem, memory = self._model.problem, aligned_zeros((self.size, LANES))
            result = aligned_zeros((rows or self.submesh.n_sample, problem.width, LANES))
            flow = lay_out(memory, problem, self.submesh)
            setattr(self._kept, purpose, _Workspace(memory, flow, result))
        return cast(_Workspace, getattr(self._kept, purpose))

    def outflows(self, blend: Blend, now: Floats, before: Floats) -> Iterator[Floats]:
        size = LANES * max(_FEWEST, _BLOCK_BYTES // (4 * LANES * len(self.before.places)))
        work, scheme = self._workspace("outflows"), self.scheme(blend)
        for first in range(0, len(now), size):
            parts = [
                (own.places, own.values @ states[first : first + size].T.astype(own.values.dtype))
                for own, states in ((self.now, now), (self.before, before))
            ]
            yield self._evaluate(evaluate, scheme, work, parts)

    def face_values(self, blend: Blend, level: Reading, sign: float) -> Floats:
        """(faces * solved components, modes): what fluxes of one `sign` carry of one time level."""
        flow = self._places
        fluxes = np.vstack([flow.flux, flow.boundary_flux, flow.new_flux, flow.new_boundary_flux])
        signs = np.full((len(fluxes), level.values.shape[1]), sign, level.values.dtype)
        work = self._workspace("faces", len(self.submesh.sampled_faces(self._model.problem.mesh)))
        found = self._evaluate(
            evaluate_faces, self.scheme(blend), work, [level, (fluxes[:, 0], signs)]
        )
        self.release()
        return found

    @cached_property
    def _places(self) -> Flow:
        return lay_out(np.arange(self.size), self._model.problem, self.submesh)

    @cached_property
    def _pressures(self) -> Reading:
        """No pressure at all, and then each mode's."""
        problem = self._model.problem
        modes = np.pad(self._rom.modes[self.submesh.cells, problem.slots("p")[0]], [(0, 0), (1, 0)])
        places = self._places.now.cells[:, problem.columns("p")[0]].astype(np.int64)
        return Reading(places, modes.astype(self.now.values.dtype))

    @cached_property
    def _at_boundary(self) -> Reading:
        """What the boundary's conditions read, of both levels."""
        flow, behind = self._places, self.submesh.behind_boundary
        parts = [flow.now.given, flow.boundary_flux, flow.new_boundary_flux]
        parts += flow.now.cells[behind], flow.before.cells[behind]
        places = np.append(self.now.places, self.before.places)
        values = np.vstack([self.now.values, self.before.values])
        is_read = np.isin(places, np.concatenate(parts, axis=None))
        return Reading(places[is_read], values[is_read])

    def pressure_gradients(self, blend: Blend, state: Floats | None = None) -> Floats:
        work = self._workspace("pressures")
        if self._model.problem.variants is not None:
            state = self._rom.coefficients.mean(axis=(0, 1)) if state is None else state
            work.memory[self._at_boundary.places] = (self._at_boundary.values @ state)[:, None]
        found = self._evaluate(evaluate_pressure, self.scheme(blend), work, [self._pressures])
        return found[:, 1:] - found[:, :1]

    def _evaluate(
        self,
        terms: Callable[..., None],
        scheme: Scheme,
        work: _Workspace,
        parts: list[tuple[Any, Floats]],
    ) -> Floats:
        count, columns = parts[0][1].shape[1], np.array(self._model.problem.solved)
        parts = [(np.ascontiguousarray(at), np.require(own, None, ["C", "W"])) for at, own in parts]
        found = np.empty((len(work.result) * len(columns), count), parts[0][1].dtype)
        for first in range(0, count, LANES):
            for places, values in parts:
                _spread(values, first, places, work.memory)
            terms(scheme, work.flow, work.result)
            _collect(work.result, columns, first, found)
        return found


@kernel
def _spread(values: Floats, first: int, places: Ints, memory: Floats) -> None:
    """Into the first lanes, from the `first` column on."""
    used = min(LANES, values.shape[1] - first)
    for row in range(len(places)):
        source, target = values[row, first:], memory[places[row]]
        if used == LANES:  # as one move
            for lane in range(LANES):
                target[lane] = source[lane]
        else:
            for lane in range(used):
                target[lane] = source[lane]


@kernel
def _collect(result: Floats, columns: Ints, first: int, found: Floats) -> None:
    """The reverse, which leaves zeros behind."""
    used = min(LANES, found.shape[1] - first)
    for row in range(len(result)):
        for place in range(len(columns)):
            source, target = result[row, columns[place]], found[row * len(columns) + place, first:]
            for lane in range(used):
                target[lane] = source[lane]
            for lane in range(LANES):
                source[lane] = 0.0


class PartedOperator(Operator):
    """For many scattered cells. With a few at a time, all that they read stays in the cache."""

    def __init__(self, model: Model, rom: LocalRom, parts: list[Ints]) -> None:
        super().__init__(model, rom, np.concatenate(parts), 0)
        self._parts = [SampleOperator(model, rom, cells) for cells in parts]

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


def operator_on(model: Model, rom: LocalRom, cells: Ints) -> Operator:
    if _MANY < len(cells) < model.problem.mesh.n_cells:  # a sketch
        return PartedOperator(model, rom, np.array_split(cells, -(-len(cells) // _PART)))
    return SampleOperator(model, rom, cells)
