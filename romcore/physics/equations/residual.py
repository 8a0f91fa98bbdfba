"""The fields' equations, and their net outflow on a submesh or on the whole mesh."""

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from romcore.kernels.arrays import Ints
from romcore.kernels.compiled import kernel
from romcore.kernels.lanes import store
from romcore.kernels.loops import by_index, each
from romcore.mesh.submesh import Stencil
from romcore.physics.equations.convection.term import convection_settings
from romcore.physics.equations.diffusion import diffusion_settings
from romcore.physics.equations.edges import set_edges
from romcore.physics.equations.flow import Equation, Flow, Place, Scheme
from romcore.physics.equations.gradient import gradient, gradient_weights
from romcore.physics.systems import KNOWN_FIELDS, Physics
from romcore.snapshots.schemes import Schemes

# The modules that the fields name. Each has `terms` and `diffusivity`.
EQUATIONS: dict[str, ModuleType] = {
    field.equation: import_module(f"{__package__}.{field.equation}")
    for field in KNOWN_FIELDS.values()
    if field.equation
}
_terms = by_index([module.terms for module in EQUATIONS.values()])


def discretise(
    physics: Physics, schemes: Mapping[str, Schemes], fluid: Any, stencil: Stencil, kinds: Ints
) -> Scheme:
    """An equation for each field that `schemes` names."""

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
                diffusion_settings(stencil, own, *EQUATIONS[name].diffusivity(fluid)),
                gradient_weights(stencil, own.gradient),
            )
        )
    push = gradient_weights(stencil, schemes["U"].pressure_gradient)
    table = np.array(kinds, np.float64)
    return Scheme(stencil, table, place("p"), place("nut")[0], push, tuple(equations))


@kernel
def evaluate(scheme: Scheme, flow: Flow, outflow: Any) -> None:
    """Everything but the time term, per volume. Of `outflow` (cells, columns) the sample counts."""
    stencil = scheme.stencil
    for cell in each(len(outflow)):
        for column in range(outflow.shape[1]):
            store(outflow, cell, column, 0.0)
    for equation in scheme.equations:
        set_edges(scheme, flow, flow.before, equation.place, len(stencil.boundary.left))
        set_edges(scheme, flow, flow.now, equation.place, stencil.boundary.sampled)
        gradient(
            stencil, equation.gradient, flow.before, equation.place, flow.gradient, flow.bounds
        )
        _terms(equation.terms, scheme, equation, flow, outflow)
