"""Cells at which a residual is evaluated, as a bundle stores them and as a solve uses them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Sample:
    """A submesh map."""

    cells: Ints
    weights: Floats  # (cells,): quadrature weights, or leverage scores in order of priority
    priorities: Floats | None = None  # (cells,), falling; any leading part is a sample
    basis: Floats | None = None  # (cells, equations, modes): the rows of a DEIM basis


class Weighting(NamedTuple):
    cells: Ints
    factors: Floats  # (cells,), on top of the model's row weights
    basis: Floats | None = None  # (cells, equations, modes), for a gappy reconstruction
    kriged: bool = False  # the local ROM's kriging estimates the whole mesh from these cells

    @classmethod
    def even(cls, cells: Ints, *, kriged: bool = False) -> "Weighting":
        return cls(cells, np.ones(len(cells)), kriged=kriged)
