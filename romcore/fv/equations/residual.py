"""The fields' equations, and their net outflow on a submesh or on the whole mesh."""

from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from romcore.fv.boundary import FREE, FREESTREAM, WEDGE
from romcore.fv.mesh.submesh import Stencil, Submesh
from romcore.fv.problem import Problem
from romcore.fv.sources.buoyancy import buoyancy_settings
from romcore.fv.sources.table import add_sources, source_list
from romcore.fv.systems import INCOMPRESSIBLE, TURBULENCE
from romcore.fv.terms.boundary_values import set_boundary_pressure, set_boundary_values, wedge_turns
from romcore.fv.terms.convection.term import convection, convection_settings
from romcore.fv.terms.diffusion import diffusion, diffusion_settings
from romcore.fv.terms.flow import (
    ALPHAT,
    FIRST,
    NO_BUOYANCY,
    NUT,
    SECOND,
    Equation,
    Flow,
    Scheme,
    with_flux,
)
from romcore.fv.terms.gradient import gradient, gradient_weights, pressure_gradient
from romcore.fv.terms.relaxation import relaxation
from romcore.fv.turbulence.closure import make_closure
from romcore.fv.turbulence.laminar import Laminar
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import store
from romcore.kernels.loops import by_index, by_module, each
from romcore.parameters.laws import Blend

# The modules that the fields name. Each has `diffusivity`, and `further_terms` beside
# convection and diffusion. Those two are called from one place, since each call is compiled anew.
EQUATIONS: dict[str, ModuleType] = {
    field.equation: import_module(f"{__package__}.{field.equation}")
    for field in (*INCOMPRESSIBLE, *TURBULENCE.values())
    if field.equation
}
_further_terms = by_index([module.further_terms for module in EQUATIONS.values()])
_prepare, _constrain, _close, _finish = map(by_module, ("prepare", "constrain", "close", "finish"))


class Discretiser:
    """The equations' settings on one submesh, for any parameters."""

    def __init__(self, problem: Problem, submesh: Submesh) -> None:
        self._problem, self._submesh = problem, submesh
        self._stencil: Stencil | None = None
        self._last: tuple[Blend, Scheme] | None = None
        laws = [problem.points, problem.fluid, problem.shares, *problem.properties.values()]
        laws += [
            problem.clock for own in problem.schemes.values() if own.relaxation != 1 or own.sweeps
        ]
        self._is_fixed = all(law.kind == "constant" for law in laws if law)

    def __call__(self, blend: Blend) -> Scheme:
        last = self._last
        if last is None or not (self._is_fixed or last[0] is blend):
            stencil = self._stencil or self._problem.stencil(self._submesh, blend)
            self._stencil = stencil if self._problem.points.kind == "constant" else None
            last = self._last = blend, discretise(self._problem, self._submesh, stencil, blend)
        return last[1]


def discretise(problem: Problem, submesh: Submesh, stencil: Stencil, blend: Blend) -> Scheme:
    constants, faces = problem.constants(blend), submesh.boundary_faces
    pressure, momentum = problem.columns("p")[0], problem.schemes["U"]
    kinds, variants = problem.kinds_at(blend, faces), np.zeros((len(faces), problem.width + 1))
    if problem.variants is not None:
        variants[:] = problem.variants[faces]
    kinds[np.isin(variants[:, :-1], (WEDGE, FREESTREAM))] = FREE  # the variant does it all
    lift = NO_BUOYANCY
    if "expansion" in constants:
        centres = submesh.boundary_centres(problem.points.at(blend, submesh.points))
        lift = buoyancy_settings(constants, problem.columns("T")[0], kinds[:, pressure], centres)
    return Scheme(
        stencil,
        kinds,
        (pressure, 1),
        gradient_weights(stencil, momentum.pressure_gradient),
        tuple(_equation(problem, submesh, stencil, blend, name) for name in problem.schemes),
        variants,
        wedge_turns(stencil.boundary.normal, variants[:, 0] == WEDGE),
        lift,
        float((1.5 if momentum.time == "backward" else 1.0) / problem.clock.at(blend)[2]),
        make_closure(problem, submesh, stencil, blend)
        if problem.turbulence
        else Laminar(constants["viscosity"]),
    )


def _equation(
    problem: Problem, submesh: Submesh, stencil: Stencil, blend: Blend, field: str
) -> Equation:
    constants = problem.constants(blend)
    name, own, columns = (
        problem.physics.field(field).equation,
        problem.schemes[field],
        problem.columns(field),
    )
    eddy = dict(zip(problem.turbulent_fields, (FIRST, SECOND), strict=False))
    eddy |= {"T": ALPHAT} if problem.turbulence and "expansion" in constants else {}
    molecular, share = EQUATIONS[name].diffusivity(constants, field)
    return Equation(
        list(EQUATIONS).index(name),
        (columns[0], len(columns)),
        convection_settings(stencil, own),
        diffusion_settings(stencil, own, molecular, share, eddy.get(field, NUT)),
        gradient_weights(stencil, own.gradient),
        list(problem.schemes).index(field),
        own.new_flux,
        1 / own.relaxation - 1,
        own.sweeps,
        source_list(problem, field, blend, submesh.cells[: submesh.n_sample]),
    )


@kernel
def evaluate(scheme: Scheme, flow: Flow, outflow: Any) -> None:
    """Everything but the time term, per volume. Of `outflow` (cells, columns) the sample counts."""
    complete(scheme, flow)
    for cell in each(len(outflow)):
        for column in range(outflow.shape[1]):
            store(outflow, cell, column, 0.0)
    for equation in scheme.equations:
        own = _as_seen_by(equation, flow)
        convection(scheme, equation, own, outflow)
        diffusion(scheme, equation, own, outflow)
        _further_terms(equation.terms, scheme, equation, own, outflow)
        add_sources(scheme, equation, own, outflow)
        if equation.relaxation > 0 or equation.sweeps > 0:
            relaxation(scheme, equation, own, outflow)
    _finish(scheme.closure, scheme, flow, outflow)


@kernel
def complete(scheme: Scheme, flow: Flow) -> None:
    """What any term may read: the boundary values, the old gradients and the diffusivities."""
    stencil = scheme.stencil
    _prepare(scheme.closure, scheme, flow)
    for equation in scheme.equations:
        own, place = _as_seen_by(equation, flow), equation.place
        set_boundary_values(scheme, flow, flow.before, place, len(stencil.boundary.left))
        set_boundary_values(scheme, own, flow.now, place, stencil.boundary.sampled)
    _constrain(scheme.closure, scheme, flow)
    for equation in scheme.equations:
        found = flow.gradients[equation.number]
        gradient(stencil, equation.gradient, flow.before, equation.place, found, flow.bounds)
    _close(scheme.closure, scheme, flow)


@kernel
def evaluate_pressure(scheme: Scheme, flow: Flow, outflow: Any) -> None:
    """Add the pressure's gradient alone, for a flow that is `complete`."""
    set_boundary_pressure(scheme, flow, scheme.equations[0].place)
    pressure_gradient(scheme, flow, scheme.equations[0].place, outflow)


@formula
def _as_seen_by(equation: Equation, flow: Flow) -> Flow:
    return with_flux(flow, flow.new_flux, flow.new_boundary_flux) if equation.new_flux else flow
