"""The processes of an `mpiexec` job, or the single one when there is none.

Either all of them take a step together, as in the rSVD; or rank 0 leads, and deals out its loops.
"""

import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from romcore.errors import InputError
from romcore.kernels.arrays import Floats
from romcore.progress import Progress, tracked
from romcore.train.parcels import packed

Item = TypeVar("Item")
Result = TypeVar("Result")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "PMIX_SIZE")


class Ranks:
    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = communicator.rank if communicator else 0
        self._count: int = communicator.size if communicator else 1
        self._folder: Path | None = None  # while this rank leads
        self._dealing = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Within work that it was dealt, a rank is alone."""
        return Ranks, ()

    @classmethod
    def from_environment(cls) -> "Ranks":
        if all(int(os.environ.get(name, "1")) == 1 for name in _SIZE_VARIABLES):
            return cls()
        try:
            from mpi4py import MPI
            from mpi4py.util.pkl5 import Intracomm  # for messages over 2 GB
        except ImportError:
            raise InputError(
                "training under mpiexec needs mpi4py: pip install 'romserve[mpi]'"
            ) from None
        return cls(Intracomm(MPI.COMM_WORLD))

    @property
    def size(self) -> int:
        """Of those that take a step together. While rank 0 leads, it takes such steps alone."""
        return 1 if self._folder else self._count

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
        if self.rank > 0:
            self._serve()
            yield False
            return
        outer, self._folder = self._folder, folder
        yield True
        self._folder = outer
        for rank in range(1, 1 if outer else self._count):
            self._communicator.send(("done", None), rank)

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], stage: str, progress: Progress
    ) -> Iterator[Result]:
        """In order, on all ranks if this one leads. `work` must pickle, and change nothing."""
        if self._folder is None or self._dealing or min(self._count, len(items)) < 2:
            yield from map(work, tracked(items, stage, progress))
            return
        with packed(work, self._folder, progress) as parcel:
            for first in range(0, len(items), self._count):
                progress(stage, first, len(items))
                helpers = range(1, min(self._count, len(items) - first))
                for rank in helpers:
                    self._communicator.send((parcel, items[first + rank]), rank)
                self._dealing = True
                outcomes = [_attempt(work, items[first]), *map(self._receive, helpers)]
                self._dealing = False
                for result, error in outcomes:
                    if error:
                        raise error
                    yield result
        progress(stage, len(items), len(items))

    def _serve(self) -> None:
        last, work = b"", None
        while (message := self._receive(0))[0] != "done":
            if message[0] != last:
                work = None  # so that its memory is free for the next
                last, work = message[0], pickle.loads(message[0])
            self._communicator.send(_attempt(work, message[1]), 0)

    def _receive(self, rank: int) -> Any:
        while not self._communicator.iprobe(rank):
            time.sleep(0.001)
        return self._communicator.recv(source=rank)

    def abort(self) -> None:
        """End every rank; the others would wait for this one for ever."""
        if self._communicator is not None:
            self._communicator.Abort(1)


def _attempt(work: Any, item: Any) -> tuple[Any, Exception | None]:
    try:
        return work(item), None
    except Exception as error:
        return None, error
