"""The sample's outflow in a stage, by the equations on its submesh. This serves any case."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from romcore.fv.equations.memory import Reading, lay_out
from romcore.fv.equations.residual import evaluate
from romcore.fv.terms.flow import Flow, Scheme
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.ensembles import member, members, part
from romcore.kernels.lanes import aligned_zeros
from romcore.kernels.loops import each
from romcore.kernels.quantised import Quantised, multiply, quantise_nonzero
from romcore.parameters.laws import Blend
from romcore.reduction.model import LocalRom, Model
from romcore.reduction.residuals.sample_operator import SampleOperator


class Reader(NamedTuple):
    matrix: Quantised  # from `levels` to a part of what the sample reads
    places: Ints  # in the flow's memory
    values: Floats  # scratch


class Stencils(NamedTuple):
    scheme: Scheme
    flow: Flow
    memory: Floats  # that the flow's arrays are views of
    readers: tuple[Reader, ...]
    outflow: Floats
    columns: Ints  # of the outflow, that have an equation


@kernel
def sample(terms: Stencils, levels: Floats, sampled: Floats) -> None:
    """Each is an ensemble."""
    for place in range(len(member(terms, 0).readers)):
        reader = part(terms.readers, place)
        multiply(reader.matrix, levels, reader.values)
    for number, own in enumerate(members(terms)):
        _evaluate(own, member(sampled, number))


@formula
def _evaluate(terms: Stencils, sampled: Floats) -> None:
    for reader in terms.readers:
        for entry in each(len(reader.places)):
            terms.memory[reader.places[entry]] = reader.values[entry]
    evaluate(terms.scheme, terms.flow, terms.outflow)
    for cell in each(len(sampled)):
        for slot in range(len(terms.columns)):
            sampled[cell, slot] = terms.outflow[cell, terms.columns[slot]]


class StencilTerms:
    def __init__(self, model: Model, rom: LocalRom, operator: SampleOperator) -> None:
        self._problem, self._rom, self._operator = model.problem, rom, operator
        levels = enumerate((operator.now, operator.before))
        self._readers = tuple(own for level, r in levels for own in self._read_by(r, level))

    def _read_by(self, reading: Reading, level: int) -> Iterator[tuple[Quantised, Ints]]:
        """One for each basis, since its modes are zero in the rows of the other."""
        problem, dynamics = self._problem, self._rom.operators
        rates, turbulent = dynamics.n_rates, np.zeros(dynamics.n_modes, bool)
        for name in problem.turbulent_fields[:1]:
            turbulent[:rates] = self._rom.modes[:64, problem.slots(name)[0], :rates].any(axis=0)
        is_own = reading.values[:, turbulent].any(axis=1)
        for rows in (~is_own, is_own)[: 1 + turbulent.any()]:
            first = level * dynamics.n_modes
            matrix = quantise_nonzero(reading.values[rows], dynamics.strongest, first)
            yield matrix, reading.places[rows]

    def lay_out(self, blend: Blend) -> Stencils:
        problem, operator = self._problem, self._operator
        memory = aligned_zeros((operator.size,))
        return Stencils(
            operator.scheme(blend),
            lay_out(memory, problem, operator.submesh),
            memory,
            tuple(Reader(*own, aligned_zeros(own[1].shape, np.float32)) for own in self._readers),
            aligned_zeros((operator.submesh.n_sample, problem.width)),
            np.array(problem.solved),
        )
