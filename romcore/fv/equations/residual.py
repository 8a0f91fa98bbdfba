"""The fields' equations, and their net outflow on a submesh or on the whole mesh."""

from functools import partial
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
from romcore.fv.terms.convection.term import convection, convection_settings, face_value, watch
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
    read,
    with_flux,
    write,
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


def has_fixed_terms(problem: Problem) -> bool:
    """Whether all but the fluid's viscosity and the time step is the same for any parameters."""
    laws = problem.points, problem.shares, *problem.properties.values()
    return all(law.kind == "constant" for law in laws if law)


def is_relaxed(problem: Problem) -> bool:
    return any(own.relaxation != 1 or own.sweeps for own in problem.schemes.values())


def is_fixed(problem: Problem) -> bool:
    """Whether the equations are the same for any parameters. Only relaxation reads the step."""
    laws = problem.fluid, *[problem.clock] * is_relaxed(problem)
    return has_fixed_terms(problem) and all(law.kind == "constant" for law in laws)


class Discretiser:
    """The equations' settings on one submesh, for any parameters."""

    def __init__(self, problem: Problem, submesh: Submesh) -> None:
        self._problem, self._submesh, self._is_fixed = problem, submesh, is_fixed(problem)
        self._has_fixed_terms = has_fixed_terms(problem)
        self._last: tuple[Blend, Scheme] | None = None

    def __call__(self, blend: Blend) -> Scheme:
        last = self._last
        if last is None or not (self._is_fixed or last[0] is blend):
            like = last[1] if last and self._problem.points.kind == "constant" else None
            found = like if like and self._has_fixed_terms else self._discretise(blend, like)
            last = self._last = blend, self._in_fluid(blend, found)
        return last[1]

    def _discretise(self, blend: Blend, like: Scheme | None) -> Scheme:
        """All but the fluid. It takes what follows from the geometry from one it is `like`."""
        problem, submesh = self._problem, self._submesh
        stencil = like.stencil if like else problem.stencil(submesh, blend)
        constants, faces = problem.constants(blend), submesh.boundary_faces
        pressure, momentum = problem.columns("p")[0], problem.schemes["U"]
        kinds, variants = problem.kinds_at(blend, faces), np.zeros((len(faces), problem.width + 1))
        if problem.variants is not None:
            variants[:] = problem.variants[faces]
        is_whole = (variants[:, :-1] == WEDGE) | (variants[:, :-1] == FREESTREAM)
        kinds[is_whole] = FREE  # the variant does it all
        lift = NO_BUOYANCY
        if "expansion" in constants:
            centres = submesh.boundary_centres(problem.points.at(blend, submesh.points))
            lift = buoyancy_settings(
                constants, problem.columns("T")[0], kinds[:, pressure], centres
            )
        equations = (
            like.equations if like else map(partial(_equation, problem, stencil), problem.schemes)
        )
        return Scheme(
            stencil,
            kinds,
            (pressure, 1),
            like.grad_p if like else gradient_weights(stencil, momentum.pressure_gradient),
            tuple(equations),
            variants,
            wedge_turns(stencil.boundary.normal, variants[:, 0] == WEDGE),
            lift,
            closure=make_closure(problem, submesh, stencil, blend)
            if problem.turbulence
            else Laminar(constants["viscosity"]),
        )

    def _in_fluid(self, blend: Blend, scheme: Scheme) -> Scheme:
        """With all that follows from the viscosity and the time step."""
        problem, sample = self._problem, self._submesh.cells[: self._submesh.n_sample]
        constants, equations = problem.constants(blend), []
        for field, equation in zip(problem.schemes, scheme.equations, strict=True):
            molecular, share = [*EQUATIONS.values()][equation.terms].diffusivity(constants, field)
            diffusion = equation.diffusion._replace(molecular=float(molecular), eddy_share=share)
            sources = equation.sources
            if problem.sources or "expansion" in constants:
                sources = source_list(problem, field, blend, sample)
            equations.append(equation._replace(diffusion=diffusion, sources=sources))
        newest = 1.5 if problem.schemes["U"].time == "backward" else 1.0
        return scheme._replace(
            equations=tuple(equations),
            inertia=float(newest / problem.clock.at(blend)[2]),
            closure=scheme.closure._replace(viscosity=constants["viscosity"]),
        )


def _equation(problem: Problem, stencil: Stencil, field: str) -> Equation:
    """With no diffusivity and no sources yet."""
    own, columns = problem.schemes[field], problem.columns(field)
    eddy = dict(zip(problem.turbulent_fields, (FIRST, SECOND), strict=False))
    eddy |= {"T": ALPHAT} if problem.turbulence and "expansion" in problem.properties else {}
    return Equation(
        list(EQUATIONS).index(problem.physics.field(field).equation),
        (columns[0], len(columns)),
        convection_settings(stencil, own),
        diffusion_settings(stencil, own, 0.0, 0.0, eddy.get(field, NUT)),
        gradient_weights(stencil, own.gradient),
        list(problem.schemes).index(field),
        own.new_flux,
        1 / own.relaxation - 1,
        own.sweeps,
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
    """Add the pressure's gradient alone."""
    momentum, count = scheme.equations[0], scheme.stencil.boundary.sampled
    set_boundary_values(scheme, _as_seen_by(momentum, flow), flow.now, momentum.place, count)
    set_boundary_pressure(scheme, flow, momentum.place)
    pressure_gradient(scheme, flow, momentum.place, outflow)


@kernel
def evaluate_faces(scheme: Scheme, flow: Flow, values: Any) -> None:
    """What the fluxes carry through the sample's faces, inner ones first: (faces, columns)."""
    complete(scheme, flow)
    stencil = scheme.stencil
    for equation in scheme.equations:
        own, place = _as_seen_by(equation, flow), equation.place
        watched = watch(stencil, equation, own)
        for face in range(stencil.inner.sampled):
            write(values, face, place, face_value(stencil, equation, own, watched, face))
        for face in range(stencil.boundary.sampled):
            write(
                values, stencil.inner.sampled + face, place, read(own.now.on_boundary, face, place)
            )


@formula
def _as_seen_by(equation: Equation, flow: Flow) -> Flow:
    return with_flux(flow, flow.new_flux, flow.new_boundary_flux) if equation.new_flux else flow
