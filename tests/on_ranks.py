"""What `test_ranks.py` runs under mpiexec: python -m tests.on_ranks FUNCTION FOLDER [WORD ...]"""

import pickle
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from romcore.errors import FormatError
from romcore.fv.boundary import FIXED
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.schemes import Source
from romcore.kernels import blocks
from romcore.progress import silent
from romcore.reduction.sampling import sketch
from romcore.roms.incompressible.lifting import liftings
from romcore.roms.incompressible.residence import importance
from romcore.train.pipeline import train
from romcore.train.ranks import Ranks
from tests.helpers import box, periodic


@dataclass
class Pumped:
    """As much of a problem, and of a run, as the liftings and the residence time read."""

    mesh: PolyMesh
    kinds: np.ndarray
    sources = (Source("meanVelocityForce", "pump", "U", "zone"),)
    times = np.arange(20.0)

    def columns(self, name):
        return [0, 1, 2]

    def cells_of(self, source):
        return np.flatnonzero(self.mesh.geometry.cell_centres[:, 1] < 0.6)

    def read(self, name, steps, faces):
        return (self.mesh.geometry.face_areas[self.mesh.open_faces] @ [1, -0.3, 0])[None, faces]


def pumped(is_periodic):
    """Its cells are numbered at random, so every rank borders on every other."""
    mesh = periodic(box(40, 30, jitter=0.2)) if is_periodic else box(40, 30, jitter=0.2)
    labels = np.random.default_rng(0).permutation(mesh.n_cells)
    mesh = replace(mesh, owner=labels[mesh.owner], neighbour=labels[mesh.neighbour])
    is_left = mesh.geometry.face_centres[len(mesh.neighbour) :, :1] < 1e-9
    return Pumped(mesh, np.where(is_left, FIXED, FIXED + 1))


def on_partitions(ranks, folder):
    found = []
    for problem in map(pumped, (False, True)):
        count = len(problem.mesh.open_faces)
        given = np.random.default_rng(1).random((count - len(problem.mesh.neighbour), 2, 2))
        strengths = np.array([[[0, 1.0], [0, 0.2], [0, 0]]])
        parts = list(ranks.together(partial(liftings, problem, given, strengths, 1000), silent))
        fluxes = np.full((count, 2), np.nan)
        for own in parts:
            fluxes[own.faces] = own.fluxes
        found += [fluxes, *(np.concatenate([own[n] for own in parts]) for n in (2, 4))]
        found.append(np.concatenate(list(ranks.together(partial(importance, [problem]), silent))))
    return len(parts), found


def _fail(rank, when, team):
    for step in range(3):
        if (team.rank, step) == (rank, when):
            raise FormatError(f"rank {rank} at step {when}")
        if step < 2:
            total = team.total(1)
    return int(total)


def failing(ranks, folder):
    found = []
    for rank, when in [(0, 0), (1, 1), (2, 2), (0, 2), (3, 0)]:
        try:
            found.append(list(ranks.together(partial(_fail, rank, when), silent)))
        except FormatError as error:
            found.append(str(error))
    return found


def as_if_large(study, folder):
    sketch.LARGE, blocks.BLOCK_BYTES, blocks.HELD_BYTES = 100, 400_000, 100
    train(Path(study), folder / "out.rom", ranks=Ranks.from_environment())


if __name__ == "__main__":
    _, name, place, *words = sys.argv
    if words:
        globals()[name](*words, Path(place))
        sys.exit()
    everyone = Ranks.from_environment()
    with everyone.led(Path(place, "parcels")) as leads:
        if leads:
            Path(place, "found").write_bytes(pickle.dumps(globals()[name](everyone, Path(place))))
