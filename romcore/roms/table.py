"""The kinds of model. This module imports no numerics, since the command line reads its names."""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from romcore.reduction.model import Model
    from romcore.roms.interface import Kind

AUTO, LSPG = "auto", ("nm-lspg", "linear-lspg")
# By the name of its folder, each kind's methods. Training tries them in this order.
KINDS: dict[str, tuple[str, ...]] = {
    "steady": LSPG,
    "incompressible": LSPG,
    "compressible": LSPG,
    "defect": LSPG,
    "interpolation": ("interpolation", "latent-interpolation"),
    "corrected": ("corrected-lspg",),
}
METHODS = tuple(dict.fromkeys(method for own in KINDS.values() for method in own))


@cache
def find_kind(name: str) -> "Kind":
    return import_module(f"{__package__}.{name}.kind").KIND


def kind_of(model: "Model") -> "Kind":
    """The one that fitted the model."""
    return find_kind(model.kinds[0])


def methods_of(model: "Model") -> dict[str, "Kind"]:
    """Each method that the model offers, with the kind that serves it."""
    return {method: find_kind(name) for name in model.kinds for method in KINDS[name]}
