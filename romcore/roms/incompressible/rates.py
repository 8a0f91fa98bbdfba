"""The coefficients' rates by the equations on the whole mesh, and their linear part."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from romcore.kernels.arrays import Floats
from romcore.kernels.blocks import blocks
from romcore.parameters.laws import Blend
from romcore.progress import Progress, tracked
from romcore.reduction.model import LocalRom, Model
from romcore.reduction.residuals.sample_operator import Balance, operator_on
from romcore.reduction.sampling.leverage import leverage_scores
from romcore.reduction.sampling.sample import Sample
from romcore.reduction.sampling.sketch import is_large, rank_sketch, sketch_cells
from romcore.roms.incompressible.operators import Dynamics, regressors

_DIFFERENCE_STEP = 2e-4  # of a state's size, which is about one
_SKETCH, _SKETCH_LIMITS = 48, (2**13, 2**14)  # cells for each mode, and in all


class WholeMesh:
    """A large mesh is stood for by a sketch, drawn by the modes' leverage."""

    def __init__(self, model: Model, rom: LocalRom) -> None:
        self._model, mesh = model, model.problem.mesh
        count = int(np.clip(_SKETCH * rom.modes.shape[-1], *_SKETCH_LIMITS))
        self._sketch = sketch_cells(
            mesh, count, *(_leverages(model, rom) if is_large(mesh) else ())
        )
        self.cells, self._factors = self._sketch.cells, np.sqrt(self._sketch.counts)
        self.operator = operator_on(model, rom, self.cells, len(rom.operators.inputs))
        self.moves = model.problem.points.kind != "constant"
        self._last: tuple[Blend, Balance] | None = None

    def balance(self, blend: Blend) -> Balance:
        if self._last is None or (self.moves and (self._last[0].point != blend.point).any()):
            self._last = blend, self.operator.balance(blend, self._factors)
        return self._last[1]

    def rates(self, blend: Blend, now: Floats, before: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Blocks of the outflow (states, values), with the rates and pressures that it gives."""
        gain = self.balance(blend).gain
        for outflow in self.operator.outflows(blend, now, before):
            yield outflow.T, outflow.T @ gain.T

    def ranking(self) -> Sample:
        """Cells by their leverage on the rates and on the pressure."""
        mesh, middle = self._model.problem.mesh, self._model.training_blend(0)
        columns = self.operator.columns(middle) * self.operator.weights()[:, None]
        basis = columns.reshape(len(self.cells), -1, columns.shape[1])
        basis *= self._factors[:, None, None].astype(np.float32)
        columns /= np.linalg.norm(columns, axis=0) + 1e-30
        return rank_sketch(
            mesh, self._sketch, leverage_scores(basis, np.eye(basis.shape[-1])[None])
        )


def _leverages(model: Model, rom: LocalRom) -> Floats:
    """(2, cells): of the state's modes and of the pressure's, which are both orthonormal."""
    problem, found = model.problem, np.empty((2, len(rom.modes)))
    for cells in blocks(len(rom.modes), rom.modes[0].nbytes):
        squares = np.einsum("cim,cim->ci", rom.modes[cells], rom.modes[cells])
        found[0, cells] = (squares * np.square(model.state_weights[cells])).sum(axis=1)
        found[1, cells] = squares[:, problem.slots("p")[0]] * problem.mesh.geometry.volumes[cells]
    return found


def linearised(
    model: Model, rom: LocalRom, whole: WholeMesh, shares: Floats, progress: Progress
) -> Dynamics:
    """The local ROM's dynamics with their linear part, taken at the runs' mean states.

    In those, the steps count by their `shares` (runs, steps).
    """
    shares = (shares / shares.sum(axis=1, keepdims=True))[:, :, None]
    dynamics, means = rom.operators, (shares * rom.coefficients).sum(axis=1)
    count, blends = dynamics.n_rates, [model.training_blend(run) for run in range(len(means))]
    pairs = zip(blends, rom.coefficients[:, :, count:], strict=True)
    terms = np.array([regressors(model.problem, blend, inputs) for blend, inputs in pairs])
    factors = _factors(np.concatenate(terms), len(model.parameters))
    by_run = (shares * terms).sum(axis=1) @ factors
    chosen = qr(by_run.T, pivoting=True, mode="r")[1][: factors.shape[1] + 1]

    jacobians = []
    for run in tracked(chosen.tolist(), "Linear part", progress):
        levels = np.tile(means[run], (2, 1 + 2 * count, 1))
        for level in range(2):
            levels[level, 1 + level * count + np.arange(count), np.arange(count)] += (
                _DIFFERENCE_STEP
            )
        rates = np.concatenate([own[:, :count] for _, own in whole.rates(blends[run], *levels)])
        jacobians.append(
            ((rates[1:] - rates[0]) / _DIFFERENCE_STEP).reshape(2, count, count).swapaxes(1, 2)
        )
    # Runs with schedules may all have about the same mean, which then tells nothing of the slopes.
    centre = by_run[chosen].mean(axis=0)
    spread = by_run[chosen, 1:] - centre[1:]
    ridge = spread.T @ spread + 0.01 * np.eye(spread.shape[1])
    slopes = np.linalg.solve(ridge, spread.T)
    mixing = np.vstack([1 / len(chosen) - centre[1:] @ slopes, slopes]).astype(np.float32)
    middle = blends[int(np.linalg.norm(by_run, axis=1).argmin())]
    return replace(
        dynamics,
        factors=factors,
        jacobians=np.tensordot(mixing, np.array(jacobians, np.float32), axes=1),
        lifting=whole.balance(middle).lifting,
    )


def _factors(terms: Floats, most: int) -> Floats:
    """From `terms` (states, terms), whose first is 1, to 1 and their main variations."""
    mean, sizes = terms.mean(axis=0), np.abs(terms).max(axis=0) + 1e-300
    _, spreads, directions = np.linalg.svd((terms - mean) / sizes, full_matrices=False)
    spreads /= np.sqrt(len(terms))
    kept = min(most, np.count_nonzero(spreads > 1e-3))
    varying = directions[:kept].T / sizes[:, None] / spreads[:kept]
    varying[0] -= mean @ varying
    return np.column_stack([np.eye(len(mean))[0], varying])
