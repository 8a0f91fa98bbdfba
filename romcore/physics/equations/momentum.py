"""dU/dt + div(phi U) - div(nuEff grad U) - div(nuEff dev2(grad U^T)) + grad p = 0"""

from typing import Any

from romcore.kernels.compiled import formula
from romcore.physics.equations.convection.term import convection
from romcore.physics.equations.diffusion import diffusion, transposed_stress
from romcore.physics.equations.edges import set_pressure_edges
from romcore.physics.equations.flow import Equation, Flow, Scheme
from romcore.physics.equations.gradient import pressure_gradient


def diffusivity(fluid: Any) -> tuple[float, float]:
    """The molecular one, and the share of nut that adds to it."""
    return fluid.viscosity, 1.0


@formula
def terms(scheme: Scheme, equation: Equation, flow: Flow, outflow: Any) -> None:
    convection(scheme, equation, flow, outflow)
    diffusion(scheme, equation, flow, outflow)
    if equation.diffusion.transposed:
        transposed_stress(scheme, equation, flow, outflow)
    set_pressure_edges(scheme, flow, equation.place)
    pressure_gradient(scheme, flow, equation.place, outflow)
