"""The closure that solves nothing: nut is zero, or a part of the state."""

from typing import Any, NamedTuple

from romcore.fv.terms.flow import Flow, Scheme
from romcore.kernels.compiled import formula


class Laminar(NamedTuple):
    viscosity: float


@formula
def prepare(closure: Laminar, scheme: Scheme, flow: Flow) -> None:
    pass


@formula
def finish(closure: Laminar, scheme: Scheme, flow: Flow, outflow: Any) -> None:
    pass


constrain = close = prepare
