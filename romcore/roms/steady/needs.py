"""The memory, disk and time of a training. The constants are from `benchmarks/motorbike.py`."""

from romcore.roms.interface import Needs
from romcore.train.data.dataset import Dataset


def forecast(dataset: Dataset) -> Needs:
    mesh, runs = dataset.members[0].run.mesh, len(dataset.with_role("train"))
    cells, read = mesh.n_cells, min(mesh.n_cells, 200_000)  # by a sketch, at most
    numbers = cells * (dataset.values + len(dataset.others)) + len(mesh.open_faces)
    memory = 0.5e9 + read * (2000 + 100 * runs) + 2000 * cells
    disk = 4 * numbers * (3 * runs + dataset.unconverted) + 300 * cells
    return Needs(memory, disk, runs * (2 + 6e-5 * cells))
