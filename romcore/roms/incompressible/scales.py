"""How far the runs' fields vary, and the weights that make a state unitless."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from romcore.fv.boundary import WALL_FUNCTION
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks, joined, scratch
from romcore.progress import Progress
from romcore.reduction.model import Model
from romcore.reduction.sampling.sketch import Sketch, is_large, sketch_cells
from romcore.roms.incompressible.residence import importance
from romcore.train.compression import disturbances
from romcore.train.ranks import Ranks

_SKETCH = 2**15  # cells, on which a large mesh's snapshots are compared
_LOGARITHM = 5.0  # an error in log k counts as this many times less than a relative one in U
_STEPS = 6  # of a run


class Scales:
    def __init__(self, model: Model, runs: Sequence[Run], ranks: Ranks, progress: Progress) -> None:
        """The `model` counts from the state at rest."""
        self._problem = problem = model.problem
        mesh, width = problem.mesh, len(problem.components)
        self._parts = blocks(mesh.n_cells, 32 * _STEPS * width)
        moments = ranks.map(partial(_moments, model, runs), self._parts, "Scaling", progress)
        self._variances, squares = scratch(mesh.n_cells, width, dtype=np.float64), np.zeros(width)
        for cells, (mean, square) in zip(self._parts, moments, strict=True):
            self._variances[cells] = np.maximum(square - mean**2, 0)
            squares += mesh.geometry.volumes[cells] @ square
        self.sizes = self._sizes(squares / mesh.geometry.volumes.sum())
        found = ranks.together(partial(importance, runs), progress, alone=not is_large(mesh))
        self.weights = self._weights(joined(found, mesh.n_cells))

    def _sizes(self, squares: Floats) -> Floats:
        """(components,): each field's typical size. The pressure's is the square of the speed."""
        problem, sizes = self._problem, np.ones(len(squares))
        for field in problem.stored_fields:
            sizes[problem.slots(field)] = np.sqrt(squares[problem.slots(field)].sum()) or 1.0
        sizes[problem.slots("p")] = sizes[problem.slots("U")[0]] ** 2
        for name in problem.turbulent_fields:
            sizes[problem.slots(name)] = _LOGARITHM
        return sizes

    def _weights(self, importances: Floats) -> Floats:
        """(cells, components)"""
        problem, mesh, weights = self._problem, self._problem.mesh, scratch(*self._variances.shape)
        roots = np.sqrt(mesh.geometry.volumes / mesh.geometry.volumes.sum() * importances)
        for slot in problem.solved_slots:
            weights[:, slot] = roots / self.sizes[slot]
        if problem.variants is not None:
            for name in problem.turbulent_fields[1:]:  # beside a wall it follows from k
                is_wall = problem.variants[:, problem.columns(name)[0]] == WALL_FUNCTION
                weights[mesh.owner[len(mesh.neighbour) :][is_wall], problem.slots(name)[0]] = 0
        return np.asarray(weights)

    @property
    def _of_pressure(self) -> Floats:
        return self._variances[:, self._problem.slots("p")[0]]

    @property
    def anchor(self) -> int:
        """The cell whose pressure varies least."""
        return int(self._of_pressure.argmin())

    def sketch(self) -> Sketch:
        mesh, variances = self._problem.mesh, self._variances
        energy = [(variances[own] * self.weights[own] ** 2).sum(axis=1) for own in self._parts]
        pressure = self._of_pressure * mesh.geometry.volumes
        return sketch_cells(mesh, _SKETCH, joined(energy, mesh.n_cells), pressure)


def _moments(model: Model, runs: Sequence[Run], cells: slice) -> Floats:
    """(2, cells, components): the mean and the mean square of a few states of each run."""
    problem, some = model.problem, range(0, len(runs), 1 + len(runs) // 8)
    steps = range(1, problem.n_steps, max(1, problem.n_steps // _STEPS))
    sums = np.zeros((2, cells.stop - cells.start, len(problem.components)))
    for run in some:
        rest = problem.reference.at(model.training_blend(run), cells)
        for block in disturbances(problem, runs[run], rest, steps, cells):
            for state in block:
                sums[0] += state
                sums[1] += np.square(state, dtype=np.float64)
    return sums / (len(some) * len(steps))
