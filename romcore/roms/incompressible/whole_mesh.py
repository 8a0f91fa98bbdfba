"""The coefficients' rates by the equations on the whole mesh, a part of it at a time.

No part is kept. A rank cuts one out, takes all states through it while it lies in the cache, and
adds what it gives to the sums. So neither memory nor results depend on the number of ranks.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import TypeVar

import numpy as np

from romcore.fv.equations.residual import is_fixed
from romcore.fv.mesh.polymesh import positions
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.blocks import blocks
from romcore.parameters.laws import Blend
from romcore.progress import Progress
from romcore.reduction.model import LocalRom, Model
from romcore.reduction.residuals.balance import Balance, gain_on, normal_matrix, solve_balance
from romcore.reduction.residuals.sample_operator import SampleOperator
from romcore.reduction.sampling.leverage import cell_leverages, leverage_form
from romcore.reduction.sampling.sample import Sample
from romcore.reduction.sampling.sketch import compact_parts, is_large, rank_sketch, sketch_cells
from romcore.train.ranks import Ranks

Result = TypeVar("Result")
_SKETCH, _SKETCH_LIMITS = 48, (2**13, 2**14)  # cells for each mode, and in all
_SHARES = 32  # into which the parts are dealt, at most


class WholeMesh:
    """A large mesh is stood for by a sketch, drawn by the modes' leverage."""

    def __init__(self, model: Model, rom: LocalRom, ranks: Ranks, progress: Progress) -> None:
        self._model, self._rom, self._ranks, self._progress = model, rom, ranks, progress
        mesh, count = (
            model.problem.mesh,
            int(np.clip(_SKETCH * rom.modes.shape[-1], *_SKETCH_LIMITS)),
        )
        self._sketch = sketch_cells(
            mesh, count, *(_leverages(model, rom) if is_large(mesh) else ())
        )
        self._parts = compact_parts(mesh, self._sketch.cells)
        self.moves = model.problem.points.kind != "constant"
        self._normals: dict[bytes, Floats] = {}

    def _each(self, work: Callable[[Ints], Result], stage: str) -> Iterator[Result]:
        shares = np.array_split(np.arange(len(self._parts)), min(_SHARES, len(self._parts)))
        return self._ranks.map(work, shares, stage, self._progress)

    def _operators(self, share: Ints) -> Iterator[tuple[SampleOperator, Floats]]:
        """Each with the factors by which its cells count."""
        (cells, counts), inputs = self._sketch, len(self._rom.operators.inputs)
        for places in (self._parts[number] for number in share):
            operator = SampleOperator(self._model, self._rom, cells[places], inputs)
            yield operator, np.sqrt(counts[places])

    def _shape(self, blend: Blend) -> bytes:
        return blend.point.tobytes() if self.moves else b""

    def _normal_matrices(self, blends: Sequence[Blend]) -> list[Floats]:
        new = {self._shape(own): own for own in blends if self._shape(own) not in self._normals}
        if new:
            work = partial(self._normals_on, list(new.values()))
            self._normals.update(
                zip(new, np.asarray(sum(self._each(work, "Projection"))), strict=True)
            )
        return [self._normals[self._shape(own)] for own in blends]

    def _normals_on(self, blends: list[Blend], share: Ints) -> Floats:
        parts = self._operators(share)
        return np.asarray(sum(np.array([normal_matrix(*own, b) for b in blends]) for own in parts))

    def balance(self, blend: Blend) -> Balance:
        dynamics = self._rom.operators
        return solve_balance(self._normal_matrices([blend])[0], dynamics.n_modes, dynamics.n_rates)

    def rates(
        self, blends: Sequence[Blend], levels: Floats, kept: Ints, stage: str
    ) -> tuple[Floats, Floats]:
        """The outflow of the `kept` cells, and the rates and pressures that all cells give.

        Those are (blends, states, values), and so are both `levels`: now, and a step before.
        """
        shape, levels = levels.shape[1:3], levels.astype(np.float32, copy=False)
        self._normal_matrices(blends)
        if is_fixed(self._model.problem):
            blends, levels = blends[:1], levels.reshape(2, 1, -1, levels.shape[3])
        inverses = {
            key: self.balance(b).inverse for key, b in {self._shape(b): b for b in blends}.items()
        }
        work = partial(self._rates_on, blends, inverses, levels, kept)
        values = np.empty((np.prod(shape), len(kept), len(self._model.problem.solved)), np.float32)
        sums = np.zeros((len(values), len(inverses[self._shape(blends[0])])))
        for places, outflow, own in self._each(work, stage):
            values[:, places] = outflow
            sums += own
        return values.reshape(*shape, -1), sums.reshape(*shape, -1)

    @np.errstate(invalid="ignore", over="ignore")  # of a state that is far astray
    def _rates_on(
        self,
        blends: Sequence[Blend],
        inverses: dict[bytes, Floats],
        levels: Floats,
        kept: Ints,
        share: Ints,
    ) -> tuple[Ints, Floats, Floats]:
        count, size = np.prod(levels.shape[1:3]), len(self._model.problem.solved)
        sums = np.zeros((count, len(inverses[self._shape(blends[0])])), np.float32)
        places, values = [], []
        for operator, factors in self._operators(share):
            rows, done, shape = positions(operator.cells, kept), 0, None
            places.append(np.flatnonzero(rows >= 0))
            values.append(np.empty((count, len(places[-1]), size), np.float32))
            for blend, now, before in zip(blends, *levels, strict=True):
                if shape != (shape := self._shape(blend)):
                    gain = gain_on(operator, factors, blend, inverses[shape])
                for outflow in operator.outflows(blend, now, before):
                    own = slice(done, done := done + outflow.shape[1])
                    sums[own] += outflow.T @ gain.T
                    by_cell = outflow.reshape(len(factors), size, -1)
                    values[-1][own] = np.moveaxis(by_cell[rows[places[-1]]], 2, 0)
        return np.concatenate(places), np.concatenate(values, axis=1), sums

    def ranking(self) -> Sample:
        """Cells by their leverage on the rates and on the pressure."""
        middle, count = self._model.training_blend(0), len(self._rom.operators.inputs)
        [normal] = self._normal_matrices([middle])
        normal = normal[: len(normal) - count, : len(normal) - count]
        sizes = np.sqrt(np.where(np.diag(normal) > 0, np.diag(normal), np.inf))
        form = leverage_form(normal, np.diag(1 / sizes)[None])
        found = self._each(partial(self._leverages_on, middle, form), "Ranking the cells")
        scores = np.empty(len(self._sketch.cells))
        scores[np.concatenate(self._parts)] = np.concatenate(list(chain.from_iterable(found)))
        return rank_sketch(self._model.problem.mesh, self._sketch, scores / scores.sum())

    def _leverages_on(self, blend: Blend, form: Floats, share: Ints) -> list[Floats]:
        found = []
        for operator, factors in self._operators(share):
            columns = operator.columns(blend) * operator.weights(factors)[:, None]
            found.append(cell_leverages(columns.reshape(len(factors), -1, len(form)), form))
        return found


def _leverages(model: Model, rom: LocalRom) -> Floats:
    """(2, cells): of the state's modes and of the pressure's, which are both orthonormal."""
    problem, found = model.problem, np.empty((2, len(rom.modes)))
    for cells in blocks(len(rom.modes), rom.modes[0].nbytes):
        squares = np.einsum("cim,cim->ci", rom.modes[cells], rom.modes[cells])
        found[0, cells] = (squares * np.square(model.state_weights[cells])).sum(axis=1)
        found[1, cells] = squares[:, problem.slots("p")[0]] * problem.mesh.geometry.volumes[cells]
    return found
