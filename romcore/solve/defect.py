"""The defect: our residual along the decoded training runs, which a solve subtracts from its own.

It is evaluated on the sample itself, from the runs' latent paths. That is exact, and costs less
than reading it from modes of the whole mesh would.
"""

import numpy as np

from romcore.arrays import Floats
from romcore.bundle.model import Chart, Model, Region
from romcore.solve.collocation import Collocation, training_features
from romcore.solve.options import Options


def substep_places(start: int, end: int, substeps: int) -> Floats:
    """The states from saved step `start` to `end`, in units of saved steps."""
    return start + np.arange((end - start) * substeps + 1) / substeps


class StepDefect:
    """For constant parameters: each run's residual step by step, interpolated across the runs."""

    def __init__(
        self, model: Model, region: Region, chart: Chart, options: Options, places: Floats
    ) -> None:
        self._substeps, self._places = options.substeps, places
        self._blends = [model.training_blend(run) for run in region.runs]
        runs = range(len(region.runs))
        self._features = [training_features(chart, options.method, run, places) for run in runs]
        self._tables: list[Floats] = []

    def tabulate(self, collocation: Collocation) -> None:
        """Evaluate every run now, for a sample that will not change."""
        self._tables = [self._evaluate(collocation, run) for run in range(len(self._blends))]
        self._features = []

    def _evaluate(self, collocation: Collocation, run: int) -> Floats:
        return collocation.residuals(self._blends[run], self._features[run], self._substeps)

    def at(
        self, collocation: Collocation, weights: Floats, places: Floats, history: Floats | None
    ) -> Floats:
        """(steps, sample, 5), for the steps between consecutive `places`."""
        first = round((places[0] - self._places[0]) * self._substeps)
        rows = slice(first, first + len(places) - 1)
        total = np.zeros((len(places) - 1, *collocation.rows.weights.shape), np.float32)
        for run in np.flatnonzero(weights).tolist():
            table = self._tables[run] if self._tables else self._evaluate(collocation, run)
            total += np.float32(weights[run]) * table[rows]
        return total


class ForcingDefect:
    """For schedules: the runs' residuals as a quadratic in the parameters' present values.

    It does not depend on the state, so it cannot make a stable solve unstable.
    """

    def __init__(
        self, model: Model, chart: Chart, options: Options, collocation: Collocation
    ) -> None:
        low, high = np.array(list(model.ranges.values())).T
        self._low, self._size = low, np.where(high > low, high - low, 1.0)
        places = substep_places(chart.takes_over, model.problem.n_steps - 1, options.substeps)
        gram: Floats = np.zeros(())
        moments: Floats = np.zeros(())
        for run in range(len(chart.paths)):
            blend = model.training_blend(run, places)
            assert blend.history is not None
            features = training_features(chart, options.method, run, places)
            residuals = collocation.residuals(blend, features, options.substeps)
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
