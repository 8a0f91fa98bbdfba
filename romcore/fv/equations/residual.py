"""The fields' equations, and their net outflow on a submesh or on the whole mesh."""

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from romcore.fv.mesh.submesh import Stencil
from romcore.fv.schemes import Schemes
from romcore.fv.sources.buoyancy import buoyancy_settings
from romcore.fv.systems import INCOMPRESSIBLE, Physics
from romcore.fv.terms.boundary_values import set_boundary_values
from romcore.fv.terms.convection.term import convection, convection_settings
from romcore.fv.terms.diffusion import diffusion, diffusion_settings
from romcore.fv.terms.flow import NO_BUOYANCY, Equation, Flow, Place, Scheme
from romcore.fv.terms.gradient import gradient, gradient_weights
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import kernel
from romcore.kernels.lanes import store
from romcore.kernels.loops import by_index, each

# The modules that the fields name. Each has `diffusivity`, and `further_terms` beside
# convection and diffusion. Those two are called from one place, since each call is compiled anew.
EQUATIONS: dict[str, ModuleType] = {
    field.equation: import_module(f"{__package__}.{field.equation}")
    for field in INCOMPRESSIBLE
    if field.equation
}
_further_terms = by_index([module.further_terms for module in EQUATIONS.values()])


def discretise(
    physics: Physics,
    schemes: Mapping[str, Schemes],
    constants: Mapping[str, float],
    stencil: Stencil,
    kinds: Floats,
    centres: Floats | None = None,
) -> Scheme:
    """An equation for each field in `schemes`. Buoyancy needs the boundary faces' `centres`."""

    def place(field: str) -> Place:
        return physics.columns(field)[0], len(physics.columns(field))

    equations = []
    for field, own in schemes.items():
        name = physics.field(field).equation
        equations.append(
            Equation(
                list(EQUATIONS).index(name),
                place(field),
                convection_settings(stencil, own),
                diffusion_settings(stencil, own, *EQUATIONS[name].diffusivity(constants, field)),
                gradient_weights(stencil, own.gradient),
            )
        )
    grad_p = gradient_weights(stencil, schemes["U"].pressure_gradient)
    table = np.array(kinds, np.float64)
    lift = NO_BUOYANCY
    if centres is not None:
        lift = buoyancy_settings(constants, place("T")[0], table[:, place("p")[0]], centres)
    return Scheme(stencil, table, place("p"), place("nut")[0], grad_p, tuple(equations), lift)


@kernel
def evaluate(scheme: Scheme, flow: Flow, outflow: Any) -> None:
    """Everything but the time term, per volume. Of `outflow` (cells, columns) the sample counts."""
    stencil = scheme.stencil
    for cell in each(len(outflow)):
        for column in range(outflow.shape[1]):
            store(outflow, cell, column, 0.0)
    for equation in scheme.equations:
        set_boundary_values(scheme, flow, flow.before, equation.place, len(stencil.boundary.left))
        set_boundary_values(scheme, flow, flow.now, equation.place, stencil.boundary.sampled)
    for equation in scheme.equations:
        gradient(
            stencil, equation.gradient, flow.before, equation.place, flow.gradient, flow.bounds
        )
        convection(scheme, equation, flow, outflow)
        diffusion(scheme, equation, flow, outflow)
        _further_terms(equation.terms, scheme, equation, flow, outflow)
