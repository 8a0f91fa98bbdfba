"""The processes of an `mpiexec` job, or the single one when there is none."""

import os
import time
from typing import Any

import numpy as np

from romcore.errors import InputError
from romcore.kernels.arrays import Floats

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "PMIX_SIZE")


class Ranks:
    def __init__(self, communicator: Any = None) -> None:
        self._communicator = communicator
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1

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

    def share(self, count: int) -> slice:
        """This rank's part of `count` cells."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def total(self, local: Floats) -> Floats:
        if self._communicator is None:
            return local
        summed = np.empty(np.shape(local))
        self._communicator.Allreduce(np.require(local, np.float64, "C"), summed)
        return summed

    def wait(self) -> None:
        """A barrier that sleeps: MPI's own would keep a core busy while rank 0 works alone."""
        if self._communicator is not None:
            request = self._communicator.Ibarrier()
            while not request.Test():
                time.sleep(0.01)

    def abort(self) -> None:
        """End every rank; the others would wait for this one for ever."""
        if self._communicator is not None:
            self._communicator.Abort(1)
