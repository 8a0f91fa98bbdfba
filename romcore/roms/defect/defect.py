"""The defect: our residual along the decoded training runs, which a solve subtracts from its own.

It is evaluated on the sample itself, from the runs' latent paths. That is exact, and costs less
than reading it from modes of the whole mesh would.
"""

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.reduction.residuals.collocation import Collocation, training_features
from romcore.reduction.stepping.stepper import Setting, substep_places

_MAX_TABLE_BYTES = 128 * 2**20  # of defects that one plan keeps


class StepDefect:
    """For constant parameters: each run's residual step by step, interpolated across the runs."""

    def __init__(self, setting: Setting, start: int, end: int, fixed: Collocation | None) -> None:
        """For a sample that is `fixed`, every run is evaluated now, if that takes little memory."""
        model, runs, self._substeps = setting.model, setting.region.runs, setting.substeps
        self._places = substep_places(start, end, setting.substeps)
        self._blends = [model.training_blend(run) for run in runs]
        self._features = [
            training_features(setting.rom, setting.linear, run, self._places)
            for run in range(len(runs))
        ]
        self._tables: list[Floats] = []
        states = setting.substeps * model.problem.n_steps * len(runs)
        if fixed is not None and 4 * fixed.weights.size * states < _MAX_TABLE_BYTES:
            self._tables = [self._evaluate(fixed, run) for run in range(len(runs))]
            self._features = []

    def _evaluate(self, collocation: Collocation, run: int) -> Floats:
        return collocation.residuals(self._blends[run], self._features[run], self._substeps)

    def at(
        self, collocation: Collocation, weights: Floats, places: Floats, history: Floats | None
    ) -> Floats:
        """(steps, sample, 5), for the steps between consecutive `places`."""
        first = round((places[0] - self._places[0]) * self._substeps)
        rows = slice(first, first + len(places) - 1)
        total = np.zeros((len(places) - 1, *collocation.weights.shape), np.float32)
        for run in np.flatnonzero(weights).tolist():
            table = self._tables[run] if self._tables else self._evaluate(collocation, run)
            total += np.float32(weights[run]) * table[rows]
        return total


class ForcingDefect:
    """For schedules: the runs' residuals as a quadratic in the parameters' present values.

    It does not depend on the state, so it cannot make a stable solve unstable.
    """

    def __init__(self, setting: Setting, collocation: Collocation) -> None:
        model, rom = setting.model, setting.rom
        low, high = model.box
        self._low, self._size = low, np.where(high > low, high - low, 1.0)
        places = substep_places(rom.takes_over, model.problem.n_steps - 1, setting.substeps)
        gram: Floats = np.zeros(())
        moments: Floats = np.zeros(())
        for run in range(len(rom.paths)):
            blend = model.training_blend(run, places)
            assert blend.history is not None
            features = training_features(rom, setting.linear, run, places)
            residuals = collocation.residuals(blend, features, setting.substeps)
            terms = self._terms(blend.history[1:])
            gram = gram + terms.T @ terms
            moments = moments + np.tensordot(terms.T, residuals, axes=1)
        self._table = np.tensordot(np.linalg.pinv(gram), moments, axes=1)

    def _terms(self, history: Floats) -> Floats:
        scaled = np.clip((history - self._low) / self._size, 0, 1)
        return np.column_stack([np.ones(len(scaled)), scaled, scaled**2])

    def at(
        self, collocation: Collocation, weights: Floats, places: Floats, history: Floats | None
    ) -> Floats:
        assert history is not None
        return np.tensordot(self._terms(history[1:]), self._table, axes=1).astype(np.float32)
