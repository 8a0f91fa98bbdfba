"""The memory, disk and time of a training. The constants are from `benchmarks/large.py`."""

from romcore.io.inputs.study import Study
from romcore.reduction.sampling.sketch import LARGE
from romcore.roms.interface import Needs
from romcore.train.compression import DEFAULT_MODES
from romcore.train.data.dataset import Dataset


def forecast(study: Study, dataset: Dataset, usual_modes: int = DEFAULT_MODES) -> Needs:
    runs, parts = dataset.with_role("train"), len(study.windows) * len(study.regions)
    cells, snapshots = runs[0].run.mesh.n_cells, sum(len(own.run.times) for own in runs)
    modes, numbers = study.manifold.modes or usual_modes, cells * dataset.values
    memory = 0.8e9 + 1500 * cells + 12 * modes * dataset.values * min(cells, LARGE)
    disk = 4 * numbers * ((1 + 2 * parts) * modes + dataset.unconverted)
    return Needs(memory, disk, parts * (100 + 3e-10 * numbers * snapshots * modes))
