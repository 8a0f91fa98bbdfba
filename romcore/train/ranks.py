"""The processes of an `mpiexec` job, or the single one when there is none.

Either all of them take a step together, as in the rSVD; or rank 0 leads, and deals out its loops.
"""

import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from romcore.errors import InputError
from romcore.kernels.arrays import Floats
from romcore.progress import Progress, tracked
from romcore.train.parcels import Parcels, answer, collected

Item = TypeVar("Item")
Result = TypeVar("Result")
_AHEAD = 3  # results for each rank, that may wait for an earlier one
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "PMIX_SIZE")


class Ranks:
    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = communicator.rank if communicator else 0
        self._count: int = communicator.size if communicator else 1
        self._helpers: tuple[Executor, Parcels] | None = None  # while this rank leads

    def __reduce__(self) -> tuple[Any, ...]:
        """Within work that it was dealt, a rank is alone."""
        return Ranks, ()

    @classmethod
    def from_environment(cls) -> "Ranks":
        if all(int(os.environ.get(name, "1")) == 1 for name in _SIZE_VARIABLES):
            return cls()
        try:
            from mpi4py import MPI
        except ImportError:
            raise InputError(
                "training under mpiexec needs mpi4py: pip install 'romserve[mpi]'"
            ) from None
        return cls(MPI.COMM_WORLD)

    @property
    def size(self) -> int:
        """Of those that take a step together. While rank 0 leads, it takes such steps alone."""
        return 1 if self._helpers else self._count

    def share(self, count: int) -> slice:
        """This rank's part of `count` cells."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def total(self, local: Floats) -> Floats:
        if self.size == 1:
            return local
        summed = np.empty(np.shape(local))
        self._communicator.Allreduce(np.require(local, np.float64, "C"), summed)
        return summed

    def wait(self) -> None:
        """A barrier that sleeps: MPI's own would keep a core busy while rank 0 works alone."""
        if self.size > 1:
            request = self._communicator.Ibarrier()
            while not request.Test():
                time.sleep(0.01)

    @contextmanager
    def led(self, folder: Path) -> Iterator[bool]:
        """True on rank 0. The others do what it deals them, and get False once it is done."""
        if self.size == 1:
            yield True
            return
        from mpi4py.futures import MPICommExecutor

        self.wait()
        team: Any = MPICommExecutor(self._communicator, main=False, backoff=0.004)
        # After an error rank 0 ends the job, so the others are not told to go on.
        if (pool := team.__enter__()) is None:
            yield False
            return
        shutil.rmtree(folder := folder / "parcels", ignore_errors=True)
        folder.mkdir(parents=True)
        self._helpers = pool, Parcels(folder)
        yield True
        self._helpers = None
        pool.shutdown(cancel_futures=True)
        shutil.rmtree(folder, ignore_errors=True)

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], stage: str, progress: Progress
    ) -> Iterator[Result]:
        """In order, on whichever rank is free if this one leads.

        `work` must pickle, and change nothing.
        """
        if self._helpers is None or len(items) < 2:
            yield from map(work, tracked(items, stage, progress))
            return
        (pool, parcels), jobs, done = self._helpers, dict[int, Future[Path]](), dict[int, Result]()
        with parcels.packed(work, progress) as parcel:
            try:
                for place in tracked(range(len(items)), stage, progress):
                    end = min(len(items), place + _AHEAD * self._count)
                    for new in range(place + len(jobs), end):
                        jobs[new] = pool.submit(answer, parcel, items[new])
                    for other in jobs:
                        if other not in done and not jobs[place].done() and jobs[other].cancel():
                            done[other] = work(items[other])
                    job = jobs.pop(place)
                    yield done.pop(place) if place in done else collected(job.result())
            finally:
                wait([job for job in jobs.values() if not job.cancel()])

    @contextmanager
    def aside(
        self, work: Callable[[], Result], progress: Progress
    ) -> Iterator[Callable[[], Result]]:
        """Begin `work` on another rank if this one leads. Calling what it gives has the result."""
        if self._helpers is None:
            yield work
            return
        with self._helpers[1].packed(work, progress) as parcel:
            job = self._helpers[0].submit(answer, parcel)
            yield lambda: collected(job.result())

    def abort(self) -> None:
        """End every rank; the others would wait for this one for ever."""
        if self._communicator is not None:
            self._communicator.Abort(1)
