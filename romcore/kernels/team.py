"""The ranks of an MPI job while they take one step together, each on its share of the cells."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from romcore.kernels.arrays import Floats, Ints


class AbandonedError(Exception):
    """Another rank has failed, and has the cause."""


class Team:
    """Without a communicator it has one rank. All must call its methods in the same order."""

    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1

    def starts(self, count: int) -> Ints:
        """(ranks + 1,): where each one's share of `count` cells begins."""
        return count * np.arange(self.size + 1) // self.size

    def share(self, count: int) -> slice:
        return slice(*self.starts(count)[self.rank : self.rank + 2].tolist())

    def total(self, local: Any) -> Floats:
        """The sum over the ranks. Its rounding depends on their number."""
        if self.size == 1:
            return np.asarray(local)
        summed = np.empty(np.shape(local))
        self._meet()
        self._communicator.Allreduce(np.require(local, np.float64, "C"), summed)
        return summed

    def summable(self, values: Floats, sizes: Floats | None = None) -> Floats:
        """The values in whole multiples of 1e-15 of their sizes' sum, so that they add exactly.

        The last bit of a sum can decide which cells a sample takes, and so change a model.
        """
        bound = self.total(np.abs(values if sizes is None else sizes).sum())
        shift = np.ldexp(1.5, np.frexp(np.pi * bound)[1])  # a bound is often near a power of two
        found = np.add(values, shift, dtype=np.float64)
        found -= shift
        return found

    def sum(self, values: Floats) -> float:
        """Of all ranks' values. It has the same bits however they are shared."""
        return float(self.total(self.summable(values).sum()))

    def swapped(self, parts: list[Any]) -> list[Any]:
        """Each rank gets its own of the `parts`. Returns what each has sent to this one."""
        if self.size == 1:
            return parts
        self._meet()
        return list(self._communicator.alltoall(parts))

    @contextmanager
    def step(self) -> Iterator[None]:
        """An error on one rank ends it on all. They would otherwise wait for that one for ever."""
        try:
            yield
        except AbandonedError:
            raise
        except Exception:
            self._failures(True)
            raise
        self._meet()

    def _meet(self) -> None:
        if self._failures(False):
            raise AbandonedError

    def _failures(self, has_failed: bool) -> int:
        """It gives way to other processes while it waits, which MPI's own waiting does not."""
        own, found = np.array([has_failed], np.int64), np.zeros(1, np.int64)
        request = self._communicator.Iallreduce(own, found)
        while not request.Test():
            os.sched_yield()
        return int(found[0])


ALONE = Team()
