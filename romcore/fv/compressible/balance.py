"""The balance of mass, momentum and energy as sonicFoam and rhoPimpleFoam discretise it.

The mass flux phi is no function of the cells, since the solver keeps a part of it from step to
step. So a state has a face-flux correction: phi less psi p U, with p in the case's scheme.
"""

from typing import Any, NamedTuple

import numpy as np

from romcore.fv.compressible.layout import (
    COLUMNS,
    CONTINUITY,
    DENSITY,
    HEAT,
    KINETIC,
    MOMENTUM,
    MOTION,
    TEMPERATURE,
    VELOCITY,
    WORK,
    Equations,
    allocate_terms,
    clear,
    on_face,
    set_density,
    set_kinetic,
    zeros,
)
from romcore.fv.fluxes import state
from romcore.fv.fluxes.boundary import boundary_state
from romcore.fv.fluxes.compressible import Gas, conserved
from romcore.fv.fluxes.state import PRESSURE, join, velocity
from romcore.fv.mesh.submesh import Stencil
from romcore.fv.mesh.vectors import Number, dot, row
from romcore.fv.terms.convection.term import convection, interpolation, watch
from romcore.fv.terms.diffusion import diffusion, transposed_stress
from romcore.fv.terms.flow import Equation, Flow, Level, mix, read, with_flux
from romcore.fv.terms.gradient import gradient, pressure_gradient
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import load, store
from romcore.kernels.loops import add_at, each, shifted


@formula
def plain_boundary_flux(stencil: Stencil, level: Level, face: Any) -> Number:
    outward = dot(read(level.on_boundary, face, VELOCITY), row(stencil.boundary.normal, face))
    return stencil.boundary.area[face] * load(level.on_boundary, face, DENSITY) * outward


@formula
def mass_outflow(stencil: Stencil, flow: Flow, outflow: Any, column: int) -> None:
    _, inner, boundary, per_volume = stencil
    for face in each(inner.sampled):
        left, right, flux = inner.left[face], inner.right[face], load(flow.flux, face, 0)
        add_at(outflow, left, column, per_volume[left] * flux)
        add_at(outflow, right, column, -per_volume[right] * flux)
    for face in each(boundary.sampled):
        cell = boundary.left[face]
        add_at(outflow, cell, column, per_volume[cell] * load(flow.boundary_flux, face, 0))


@formula
def is_explicit(equation: Equation) -> bool:
    """Whether a part of its diffusion reads the gradient."""
    return equation.diffusion.limit > 0 or equation.diffusion.transposed


@formula
def own_gradient(stencil: Stencil, equation: Equation, flow: Flow, needed: bool) -> None:
    if needed or (equation.convection.watches and equation.convection.shared):
        own = flow.gradients[equation.number]
        gradient(stencil, equation.gradient, flow.now, equation.place, own, flow.bounds)


@formula
def carried_energy(equations: Equations, flow: Flow, carrier: Flow, outflow: Any) -> None:
    """Add div(phi K) in K's column, and div(phi / rho, p) in p's unless the enthalpy holds it."""
    scheme, stencil, level = equations.scheme, equations.stencil, flow.now
    for face in each(stencil.inner.sampled):
        density = on_face(stencil, level.cells, face, DENSITY)
        store(carrier.flux, face, 0, load(flow.flux, face, 0) / density)
    for face in each(stencil.boundary.sampled):
        density = load(level.on_boundary, face, DENSITY)
        store(carrier.boundary_flux, face, 0, load(flow.boundary_flux, face, 0) / density)
    for which in range(MOTION, WORK + (not equations.enthalpy)):
        equation = scheme.equations[which]
        own_gradient(stencil, equation, flow, False)
        convection(scheme, equation, carrier if which == WORK else flow, outflow)


class Balance(NamedTuple):
    fluid: Gas
    stencil: Stencil
    kinds: Floats
    equations: Equations


class BalanceFlow(NamedTuple):
    state: Floats  # (cells, columns): the five of a state, then those that follow from them
    given: Floats
    flux_correction: Floats  # (sampled inner faces + sampled boundary faces, 1), per area
    flow: Flow
    carrier: Flow  # with the volume's flux
    terms: Floats  # (sample, columns)


def make_balance(equations: Equations) -> Balance:
    return Balance(equations.fluid, equations.stencil, equations.kinds, equations)


def allocate_flow(scheme: Balance, lanes: bool) -> BalanceFlow:
    stencil = scheme.stencil
    flow = allocate_terms(stencil, lanes=lanes)
    carrier = with_flux(flow, *(zeros(len(a), 1, lanes) for a in (flow.flux, flow.boundary_flux)))
    flux_correction = zeros(stencil.inner.sampled + stencil.boundary.sampled, 1, lanes)
    terms = zeros(stencil.n_sample, COLUMNS, lanes)
    return BalanceFlow(flow.now.cells, flow.now.given, flux_correction, flow, carrier, terms)


def mass_fluxes(stencil: Stencil, flow: Flow) -> Floats:
    """(faces of the sample's cells, 8), per area."""
    sides = (flow.flux, stencil.inner), (flow.boundary_flux, stencil.boundary)
    return np.concatenate([(flux[:, 0] / own.area[:, None])[: own.sampled] for flux, own in sides])


@kernel
def evaluate(balance: Balance, arrays: BalanceFlow, amounts: Floats, outflow: Floats) -> None:
    """d(rho U, rho, rho E)/dt + outflow = 0"""
    equations, flow, terms = balance.equations, arrays.flow, arrays.terms
    scheme, stencil = equations.scheme, equations.stencil
    _complete(equations, flow, arrays.flux_correction)
    clear(terms)
    for which in range(MOMENTUM, HEAT + 1):
        equation = scheme.equations[which]
        own_gradient(stencil, equation, flow, is_explicit(equation))
        convection(scheme, equation, flow, terms)
        diffusion(scheme, equation, flow, terms)
        if equation.diffusion.transposed:
            transposed_stress(scheme, equation, flow, terms)
    pressure_gradient(scheme, flow, VELOCITY, terms)
    carried_energy(equations, flow, arrays.carrier, terms)
    mass_outflow(stencil, flow, terms, DENSITY)
    for cell in each(stencil.n_sample):
        energy = equations.capacity * load(terms, cell, TEMPERATURE) + load(terms, cell, KINETIC)
        energy = energy + load(terms, cell, PRESSURE)
        state.write(amounts, cell, conserved(balance.fluid, state.read(arrays.state, cell)))
        state.write(
            outflow, cell, join(read(terms, cell, VELOCITY), load(terms, cell, DENSITY), energy)
        )


@formula
def _complete(equations: Equations, flow: Flow, flux_correction: Floats) -> None:
    """The boundary's values, rho, K and the mass flux."""
    (fluid, stencil, table), level = equations[:3], flow.now
    inner, faces = stencil.inner, stencil.boundary
    for face in each(len(faces.left)):
        kinds = table[face, 0], table[face, PRESSURE], table[face, TEMPERATURE]
        given, inside = state.read(level.given, face), state.read(level.cells, faces.left[face])
        found = boundary_state(fluid, kinds, given, inside, row(faces.normal, face))
        state.write(level.on_boundary, face, found)
    for values in (level.cells, level.on_boundary):
        set_density(fluid, values)
        set_kinetic(values)
    equation = equations.scheme.equations[CONTINUITY]
    own_gradient(stencil, equation, flow, False)
    watched = watch(stencil, equation, flow)
    for face in each(inner.sampled):
        left, right = (
            state.read(level.cells, inner.left[face]),
            state.read(level.cells, inner.right[face]),
        )
        weight = inner.weight[face]
        speed = dot(mix(weight, velocity(left), velocity(right)), row(inner.normal, face))
        share, correction = interpolation(stencil, equation, watched, face, speed)
        pressure = left[PRESSURE] + share * (right[PRESSURE] - left[PRESSURE]) + correction[0]
        psi = (
            weight / left[TEMPERATURE] + (1.0 - weight) / right[TEMPERATURE]
        ) / fluid.gas_constant
        flux = psi * pressure * speed + load(flux_correction, face, 0)
        store(flow.flux, face, 0, inner.area[face] * flux)
    for face in each(faces.sampled):
        more = faces.area[face] * load(flux_correction, shifted(face, inner.sampled), 0)
        store(flow.boundary_flux, face, 0, plain_boundary_flux(stencil, level, face) + more)
