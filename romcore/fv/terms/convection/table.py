"""The convection schemes, by their names in fvSchemes."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from romcore.fv.terms.convection import limited_linear, linear_upwind, plain


class Entry(NamedTuple):
    function: Callable[..., Any]
    # The gradient that it reads: the one named after it, the field's own, or that of |U|^2.
    watches: Literal["nothing", "named", "field", "square"]


CONVECTION = {
    "upwind": Entry(plain.upwind, "nothing"),
    "linear": Entry(plain.linear, "nothing"),
    "linearUpwind": Entry(linear_upwind.linear_upwind, "named"),
    "linearUpwindV": Entry(linear_upwind.linear_upwind_v, "named"),
    "LUST": Entry(linear_upwind.lust, "named"),
    "limitedLinear": Entry(limited_linear.limited_linear, "square"),
    "limitedLinearV": Entry(limited_linear.limited_linear, "field"),
}
