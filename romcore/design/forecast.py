"""The time and the disk that a build's runs are likely to take."""

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from romcore.design.base_case import BaseCase
from romcore.design.controls import saves
from romcore.errors import FormatError
from romcore.io.foam.evidence import solver_log
from romcore.io.foam.parser import read_dictionary
from romcore.resources import duration, volume

_SECONDS = 2e-6  # for a cell and a step of pimpleFoam or simpleFoam, on one core
_VALUES, _MESH_BYTES = 9, 350  # in a cell, with its faces
_ADDING_CELLS = {"snappyHexMesh", "refineMesh", "extrudeMesh", "mirrorMesh"}  # to blockMesh's


@dataclass(frozen=True)
class Forecast:
    """Of one run."""

    seconds: float
    size: float  # of its snapshot file, in bytes. While it runs, its case takes twice that
    basis: str  # what this is judged by

    def disk(self, runs: int, jobs: int) -> float:
        return self.size * (runs + 2 * min(jobs, runs))

    def describe(self, runs: int, jobs: int) -> str:
        return (
            f"By {self.basis}, a run takes about {duration(self.seconds)} and {volume(self.size)}. "
            f"{runs} runs, {min(jobs, runs)} at a time, take about "
            f"{duration(self.seconds * math.ceil(runs / jobs))} and "
            f"{volume(self.disk(runs, jobs))}; training comes on top."
        )


def forecast(base: BaseCase, prepared: Path) -> Forecast | None:
    """`prepared` is a copy of the case with a run's controlDict. None if its size is unknown."""
    if (cells := count_cells(base)) is None:
        return None
    control = read_dictionary(prepared / "system/controlDict")
    basis = "the size of its mesh" if base.own_mesh else "the cells in blockMeshDict alone"
    steps = (control.number("endTime") - base.start) / control.number("deltaT")
    seconds, log = _SECONDS * cells * steps / base.ranks, solver_log(base.path)
    if log.has_ended and log.seconds is not None:
        seconds, basis = log.seconds, log.name
    elif base.steady:
        basis += ", if it runs to its endTime"
    count = 1 if base.steady else 1 + saves(control, base.start)
    return Forecast(seconds, cells * (4 * _VALUES * count + _MESH_BYTES), basis)


def count_cells(base: BaseCase) -> int | None:
    if base.own_mesh:
        return base.own_mesh.n_cells
    if _ADDING_CELLS & {command.words[0] for command in base.commands}:
        return None
    with suppress(FormatError, TypeError):
        blocks = read_dictionary(base.path / "system/blockMeshDict").values("blocks")[-1]
        lists = [own for own in blocks if isinstance(own, list)]
        pairs = pairwise(lists)
        return int(sum(math.prod(b) for a, b in pairs if (len(a), len(b)) == (8, 3))) or None
    return None
