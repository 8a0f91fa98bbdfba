"""ds/dt + div(phi s) - div((D + share nut) grad s) = 0, for a temperature or a passive scalar."""

from collections.abc import Mapping
from typing import Any

from romcore.fv.terms.flow import Equation, Flow, Scheme
from romcore.kernels.compiled import formula


def diffusivity(constants: Mapping[str, float], field: str) -> tuple[float, float]:
    return constants[f"{field}.diffusivity"], constants[f"{field}.eddy_share"]


@formula
def further_terms(scheme: Scheme, equation: Equation, flow: Flow, outflow: Any) -> None:
    """It has none."""
