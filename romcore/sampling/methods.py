"""The paper's fixed hyper-reductions, each a basis, a selection and a weighting.

FB- selects on the field modes and RB- on modes of the residual; both weight the rows as their
selection calls for. C- selects on the field modes and only collocates.
"""

from typing import NamedTuple

import numpy as np

from romcore.bundle.model import Sample
from romcore.solve.collocation import Weighting


class Recipe(NamedTuple):
    basis: str  # "fb" or "rb"
    selection: str
    collocated: bool

    def key(self, points: int) -> str:
        """The name under which a chart stores the sample."""
        return f"{self.basis}-{self.selection}:{points}"


def recipe(name: str) -> Recipe:
    form, _, selection = name.partition("-")
    return Recipe("rb" if form == "rb" else "fb", selection, form == "c")


def weigh(method: Recipe, sample: Sample) -> Weighting:
    if method.collocated:
        return Weighting(sample.cells, np.ones(len(sample.cells)))
    # Quadrature weights multiply squares, so their roots go inside the norm.
    return Weighting(sample.cells, np.sqrt(sample.weights), sample.basis)
