"""The processes of an `mpiexec` job, or the single one when there is none.

Rank 0 leads. It deals out its loops, or has all ranks take one step together.
"""

import fcntl
import os
import shutil
import stat
import termios
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from romcore.errors import InputError
from romcore.kernels.team import ALONE, AbandonedError, Team
from romcore.progress import Progress, tracked
from romcore.resources import release_memory
from romcore.train.parcels import Parcels, answer, collected

Item = TypeVar("Item")
Result = TypeVar("Result")
_AHEAD = 3  # results for each rank, that may wait for an earlier one
_LAST_WORDS = 10.0  # seconds that the launcher has to read an error
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "PMIX_SIZE")


class Ranks:
    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size
        self._helpers: tuple[Executor, Parcels] | None = None  # while this rank leads

    def __reduce__(self) -> tuple[type, tuple[()]]:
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
        return cls(MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size)

    @contextmanager
    def led(self, folder: Path) -> Iterator[bool]:
        """True on rank 0. The others do what it deals them, and get False once it is done.

        The work goes to and fro through a `folder`, which is emptied before and after.
        """
        if self.size == 1:
            yield True
            return
        from mpi4py.futures import MPICommExecutor

        executor: Any = MPICommExecutor(main=False, backoff=0.004)
        # After an error rank 0 ends the job, so the others are not told to go on.
        if (pool := executor.__enter__()) is None:
            yield False
            return
        shutil.rmtree(folder, ignore_errors=True)
        self._helpers = pool, Parcels(folder)
        yield True
        self._helpers = None
        pool.shutdown(cancel_futures=True)
        shutil.rmtree(folder, ignore_errors=True)

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], stage: str, progress: Progress
    ) -> Generator[Result, None, None]:
        """In order, on whichever rank is free. `work` must pickle, and change nothing."""
        release_memory()
        if self._helpers is None or len(items) < 2:
            yield from map(work, tracked(items, stage, progress))
            return
        (pool, parcels), jobs, done = self._helpers, dict[int, Future[Path]](), dict[int, Result]()
        with parcels.packed(work, progress) as parcel:
            try:
                for place in tracked(range(len(items)), stage, progress):
                    end = min(len(items), place + _AHEAD * self.size)
                    for new in range(place + len(jobs), end):
                        jobs[new] = pool.submit(answer, parcel, items[new])
                    for other in jobs:
                        if other not in done and not jobs[place].done() and jobs[other].cancel():
                            done[other] = work(items[other])
                    job = jobs.pop(place)
                    yield done.pop(place) if place in done else collected(job.result())
            finally:
                wait([job for job in jobs.values() if not job.cancel()])

    def together(
        self, work: Callable[[Team], Result], progress: Progress, *, alone: bool = False
    ) -> Iterator[Result]:
        """Each rank's result, in order. Work that is too small to share is done `alone`."""
        if self._helpers is None or alone or not _takes_threads():
            yield work(ALONE)
            return
        pool, parcels = self._helpers
        with parcels.packed(work, progress) as parcel:
            jobs = [pool.submit(_on_team, partial(answer, parcel)) for _ in range(1, self.size)]
            try:
                first = _on_team(work)
            finally:
                wait(jobs)
        others = [job.result() for job in jobs]
        assert first is not None
        yield first[1]
        yield from (collected(path) for _, path in sorted(filter(None, others)))

    @contextmanager
    def aside(
        self, work: Callable[[], Result], progress: Progress
    ) -> Iterator[Callable[[], Result]]:
        """Begin `work` on another rank. Calling what it gives has the result."""
        if self._helpers is None:
            yield work
            return
        with self._helpers[1].packed(work, progress) as parcel:
            job = self._helpers[0].submit(answer, parcel)
            yield lambda: collected(job.result())

    def abort(self) -> None:
        """End every rank; the others would wait for this one for ever."""
        from mpi4py import MPI

        _wait_until_read(2)  # an abort drops what the launcher has not yet taken from stderr
        MPI.COMM_WORLD.Abort(1)


def _wait_until_read(descriptor: int) -> None:
    if stat.S_ISFIFO(os.fstat(descriptor).st_mode):
        end = time.monotonic() + _LAST_WORDS
        while any(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4))) and time.monotonic() < end:
            time.sleep(0.01)


def _takes_threads() -> bool:
    """Whether rank 0 may take part in a step while its other thread deals out that step."""
    from mpi4py import MPI

    return MPI.Query_thread() == MPI.THREAD_MULTIPLE


def _on_team(work: Callable[[Team], Result]) -> tuple[int, Result] | None:
    """The rank and its result. None if another has failed, whose job then raises the error."""
    from mpi4py import MPI

    team = Team(MPI.COMM_WORLD)
    with suppress(AbandonedError), team.step():
        return team.rank, work(team)
    return None
