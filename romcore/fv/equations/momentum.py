"""dU/dt + div(phi U) - div(nuEff grad U) - div(nuEff dev2(grad U^T)) + grad p = sources"""

from collections.abc import Mapping
from typing import Any

from romcore.fv.terms.boundary_values import set_boundary_pressure
from romcore.fv.terms.diffusion import transposed_stress
from romcore.fv.terms.flow import Equation, Flow, Scheme
from romcore.fv.terms.gradient import pressure_gradient
from romcore.kernels.compiled import formula


def diffusivity(constants: Mapping[str, float], field: str) -> tuple[float, float]:
    """The molecular one, and the share of nut that adds to it."""
    return constants["viscosity"], 1.0


@formula
def further_terms(scheme: Scheme, equation: Equation, flow: Flow, outflow: Any) -> None:
    if equation.diffusion.transposed:
        transposed_stress(scheme, equation, flow, outflow)
    set_boundary_pressure(scheme, flow, equation.place)
    pressure_gradient(scheme, flow, equation.place, outflow)
