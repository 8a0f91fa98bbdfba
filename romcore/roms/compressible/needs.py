"""How many extra runs a gas gets, and what its training then takes.

The constants are from `benchmarks/large.py`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from romcore.io.inputs.study import Study
from romcore.kernels.lanes import LANES
from romcore.reduction.sampling.sketch import is_large
from romcore.roms.defect import needs
from romcore.roms.interface import Needs
from romcore.train.compression import AUGMENTED_MODES
from romcore.train.data.dataset import Dataset, Member

KEPT = 125  # states of each extra run
_UNDER_SCHEDULES, _FOR_EACH_PARAMETER, _FEWEST = 160, 32, 16  # runs
_BUDGET = 2.7e9  # explicit steps of one cell, which bounds the default on a large case
_IMPLICIT = 5  # such steps, for an outer corrector
_FOR_EACH_RUN = 4  # at most, on a large mesh
_FOR_SCHEDULES = 2 * LANES + _FEWEST  # a second manifold's runs, its checks and its extra runs


@dataclass(frozen=True)
class Budget:
    study: Study
    members: list[Member]

    @cached_property
    def cost(self) -> float:
        """Of a run, in explicit steps of one cell."""
        run = self.members[0].run
        steps = run.mesh.n_cells * float(np.ptp(run.times)) / run.setup.time_step
        return steps * (_IMPLICIT * run.setup.coupling.outer if run.setup.coupling else 1)

    @cached_property
    def learned(self) -> int:
        """The extra runs that the manifold sees. Eight more check the model."""
        settings = self.study.manifold
        if settings.extra_runs is not None or settings.tolerance:
            # A tolerance that the runs alone can reach may be out of reach with many more.
            return settings.extra_runs or 0
        varied = np.count_nonzero(np.ptp([own.history for own in self.members], axis=(0, 1)))
        most = _UNDER_SCHEDULES if self.study.scheduled else _FOR_EACH_PARAMETER * varied
        count = np.clip(_BUDGET / self.cost, _FEWEST, max(most, _FEWEST))
        return int(min(count, self._affordable - LANES))

    @property
    def affords_schedules(self) -> bool:
        is_asked = "schedules" in self.study.manifold.model_fields_set
        return is_asked or self.learned + LANES + _FOR_SCHEDULES <= self._affordable

    @property
    def _affordable(self) -> float:
        """On a mesh that no cache holds, an extra run takes nearly as long as the solver's."""
        batches = max(2, _FOR_EACH_RUN * len(self.members) // LANES)
        return LANES * batches if is_large(self.members[0].run.mesh) else np.inf


def forecast(study: Study, dataset: Dataset) -> Needs:
    budget, plain = (
        Budget(study, dataset.with_role("train")),
        needs.forecast(study, dataset, AUGMENTED_MODES),
    )
    run = budget.members[0].run
    twice = study.manifold.schedules and not study.scheduled and budget.affords_schedules
    count, cells = max(budget.learned, LANES) + LANES + twice * _FOR_SCHEDULES, run.mesh.n_cells
    numbers = cells * dataset.values + len(run.mesh.open_faces) * bool(run.setup.coupling)
    marching = 0.4e9 + cells * (8000 if run.setup.coupling else 3000)  # eight runs at once
    disk = 4 * numbers * ((count + LANES) * min(len(run.times), KEPT) + 3 * AUGMENTED_MODES)
    stepping = count * budget.cost * (2e-7 if is_large(run.mesh) else 3e-8)
    seconds = stepping + (1 + twice) * (plain.seconds + 3e-3 * cells)
    fitting = plain.memory + 1.2e9 * bool(twice or study.scheduled)  # for its kriging
    return Needs(max(fitting, marching), (1 + twice) * plain.disk + disk, seconds)
