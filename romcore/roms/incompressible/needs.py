"""The memory, disk and time of a training. The constants are from `benchmarks/large.py`."""

import numpy as np

from romcore.io.inputs.study import Study
from romcore.reduction.sampling.sketch import LARGE
from romcore.roms.incompressible.modes import most_modes
from romcore.roms.interface import Needs
from romcore.train.data.dataset import Dataset
from romcore.train.data.scope import missing_equations

_STENCIL = 80_000  # cells that a sketch reads, at most


def forecast(study: Study, dataset: Dataset) -> Needs | None:
    runs = [member.run for member in dataset.with_role("train")]
    if study.physics != "incompressible" or dataset.steady or missing_equations(study, runs):
        return None
    mesh, turbulent = runs[0].mesh, bool(runs[0].setup.turbulence)
    cells, snapshots = mesh.n_cells, sum(len(run.times) for run in runs)
    # A flow seldom has more modes than a few for each cell along a side.
    modes = study.manifold.modes or min(
        most_modes(study, turbulent=turbulent), snapshots, 4 * np.sqrt(cells)
    )
    values = dataset.values + turbulent
    numbers, read = cells * values + len(mesh.open_faces), min(cells, _STENCIL)
    memory = 0.55e9 + 12e3 * modes**2 + 1000 * read + 20 * values * cells
    disk = 4 * (
        numbers * (3 * modes + dataset.unconverted) + snapshots * values * min(cells, LARGE)
    )
    seconds = modes * max(1, modes / 128) * (0.7 + 1.3e-5 * read * (1 + turbulent))
    seconds += 8e-5 * cells + 2e-10 * numbers * snapshots * modes
    return Needs(memory, disk, seconds, divided=260 * cells)
