"""The paper's fixed hyper-reductions, each a basis, a selection and a weighting.

FB- selects on the field modes and RB- on modes of the residual; both weight the rows as their
selection calls for. C- selects on the field modes and only collocates. This module imports no
numerics, since the command line reads its names.
"""

from importlib import import_module
from typing import Any, NamedTuple


class Selection(NamedTuple):
    """`function(basis, points, forced)` gives places among the candidates, and their weights."""

    function: str  # module.name, in this folder
    gappy: bool  # the sample's rows are fitted to the basis


SELECTIONS = {
    "deim": Selection("deim.select_deim", gappy=True),
    "deim-sopt": Selection("sopt.select_sopt", gappy=True),
    "ecsw": Selection("ecsw.select_ecsw", gappy=False),
}
FIXED_METHODS = tuple(f"{form}-{name}" for name in SELECTIONS for form in ("fb", "rb", "c"))


class Recipe(NamedTuple):
    basis: str  # "fb" or "rb"
    selection: str
    collocated: bool

    @property
    def gappy(self) -> bool:
        return SELECTIONS[self.selection].gappy and not self.collocated

    def key(self, points: int) -> str:
        """The name under which a local ROM stores the sample."""
        return f"{self.basis}-{self.selection}:{points}"


def recipe(name: str) -> Recipe:
    form, _, selection = name.partition("-")
    return Recipe("rb" if form == "rb" else "fb", selection, form == "c")


def selector(name: str) -> Any:
    module, _, function = SELECTIONS[name].function.partition(".")
    return getattr(import_module(f"{__package__}.{module}"), function)
