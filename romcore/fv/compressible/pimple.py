"""One time step of sonicFoam or rhoPimpleFoam on the whole mesh, for eight flows at once.

Each outer corrector solves in turn, with the mass flux phi of the one before,

    ddt(rho U) + div(phi U) - div(stress) = -grad p
    ddt(rho e) + div(phi e) + ddt(rho K) + div(phi K) + div(phi / rho, p) - div(k grad T) = 0
    ddt(psi p) + div(phi(p)) = 0

where K = |U|^2 / 2 and psi = rho / p. With enthalpy in place of e, the work is -dp/dt.
"""

from typing import Any

from romcore.fv.boundary import (
    FIXED,
    INLET_OUTLET,
    MIXED,
    NON_REFLECTING,
    SLIP,
    TOTAL_PRESSURE,
    fixed_share,
)
from romcore.fv.compressible.balance import carried_energy, mass_outflow, plain_boundary_flux
from romcore.fv.compressible.layout import (
    COLUMNS,
    CONTINUITY,
    DENSITY,
    HEAT,
    KINETIC,
    MOMENTUM,
    TEMPERATURE,
    VELOCITY,
    clear,
    on_face,
    set_density,
    set_kinetic,
)
from romcore.fv.compressible.matrix import (
    CONDUCTANCE,
    GIVEN,
    LEFT,
    PASSED,
    RIGHT,
    Matrix,
    from_neighbours,
    solve,
    transport,
)
from romcore.fv.compressible.workspace import Pimple
from romcore.fv.fluxes.state import PRESSURE
from romcore.fv.mesh.submesh import Stencil
from romcore.fv.mesh.vectors import Number, add, dot, row, scale, subtract
from romcore.fv.terms.boundary_values import set_boundary_values
from romcore.fv.terms.diffusion import transposed_stress
from romcore.fv.terms.flow import Level, Place, mix, read, with_flux, write
from romcore.fv.terms.gradient import pressure_gradient
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import if_positive, load, maximum, minimum, root, store

_GRAD_P, _RESPONSE, _DPDT, _PSI, _MOBILITY = (3, 3), 6, 7, 8, 9  # columns of `Pimple.scratch`


@kernel
def begin_run(pimple: Pimple) -> None:
    """Complete the state from its cells and its given values, as the solver does on starting."""
    equations, flow, level = pimple.equations, pimple.flow, pimple.flow.now
    faces = equations.stencil.boundary
    for face in range(len(faces.left)):
        outward = dot(read(level.cells, faces.left[face], VELOCITY), row(faces.normal, face))
        store(flow.boundary_flux, face, 0, outward)
        for column in (PRESSURE, DENSITY):
            store(level.on_boundary, face, column, load(level.cells, faces.left[face], PRESSURE))
    _set_boundary_values(pimple, VELOCITY)
    _set_boundary_values(pimple, (TEMPERATURE, 1))
    _keep(level.on_boundary, pimple.old.on_boundary)
    _set_boundary_pressure(pimple, 0.0 * load(flow.flux, 0, 0))
    _set_derived(pimple)
    for face in range(len(flow.flux)):
        store(flow.flux, face, 0, _plain_flux(equations.stencil, level, face))
    for face in range(len(faces.left)):
        store(flow.boundary_flux, face, 0, plain_boundary_flux(equations.stencil, level, face))


@kernel
def pimple_step(pimple: Pimple, steps: Floats, first: bool) -> None:
    """`steps` is (1, 1, 8). The given values are those of the step's end."""
    level, old, step = pimple.flow.now, pimple.old.cells, load(steps, 0, 0)
    _keep(level.cells, pimple.old.cells)
    _keep(level.on_boundary, pimple.old.on_boundary)
    _remember_flux(pimple)
    _advance_density(pimple, step)
    for outer in range(pimple.counts[0]):
        _momentum(pimple, step)
        # In its first step the solver has kept no earlier K and psi, and takes these.
        for cell in range(len(old) * (first and outer == 0)):
            store(old, cell, KINETIC, load(level.cells, cell, KINETIC))
        _energy(pimple, step)
        for cell in range(len(old) * (first and outer == 0 and pimple.sonic)):
            cooled = load(old, cell, TEMPERATURE) / load(level.cells, cell, TEMPERATURE)
            store(old, cell, DENSITY, cooled * load(old, cell, DENSITY))
        for _ in range(pimple.counts[1]):
            _pressure(pimple, step)


@formula
def _plain_flux(stencil: Stencil, level: Level, face: Any) -> Number:
    """Of the cells' momentum, interpolated linearly."""
    faces = stencil.inner
    left, right = faces.left[face], faces.right[face]
    momentum = mix(
        faces.weight[face],
        scale(load(level.cells, left, DENSITY), read(level.cells, left, VELOCITY)),
        scale(load(level.cells, right, DENSITY), read(level.cells, right, VELOCITY)),
    )
    return faces.area[face] * dot(momentum, row(faces.normal, face))


@formula
def _keep(values: Floats, old: Floats) -> None:
    for at in range(len(values)):
        for column in range(COLUMNS):
            store(old, at, column, load(values, at, column))


@formula
def _set_derived(pimple: Pimple) -> None:
    for values in (pimple.flow.now.cells, pimple.flow.now.on_boundary):
        set_density(pimple.equations.fluid, values)
        set_kinetic(values)


@formula
def _set_boundary_values(pimple: Pimple, place: Place) -> None:
    flow = pimple.flow
    set_boundary_values(pimple.equations.scheme, flow, flow.now, place, len(flow.boundary_flux))


@formula
def _remember_flux(pimple: Pimple) -> None:
    """The flux less that of the cells' momentum, the less of it the larger a part it is."""
    stencil, flow = pimple.equations.stencil, pimple.flow
    for face in range(len(flow.flux)):
        plain = _plain_flux(stencil, flow.now, face)
        store(pimple.memory, face, 0, _remembered(load(flow.flux, face, 0), plain))
    for face in range(len(flow.boundary_flux)):
        kind, plain = pimple.equations.kinds[face, 0], plain_boundary_flux(stencil, flow.now, face)
        free = 1.0 * (kind != FIXED and kind != INLET_OUTLET)
        store(
            pimple.boundary_memory,
            face,
            0,
            free * _remembered(load(flow.boundary_flux, face, 0), plain),
        )


@formula
def _remembered(flux: Any, plain: Any) -> Any:
    return (flux - plain) * (1.0 - minimum(abs(flux - plain) / (abs(flux) + 1e-15), 1.0))


@formula
def _advance_density(pimple: Pimple, step: Number) -> None:
    (_, inner, boundary, per_volume), flow = pimple.equations.stencil, pimple.flow
    cells = flow.now.cells
    for face in range(len(inner.left)):
        for cell, sign in ((inner.left[face], -step), (inner.right[face], step)):
            gained = sign * per_volume[cell] * load(flow.flux, face, 0)
            store(cells, cell, DENSITY, load(cells, cell, DENSITY) + gained)
    for face in range(len(boundary.left)):
        cell = boundary.left[face]
        lost = step * per_volume[cell] * load(flow.boundary_flux, face, 0)
        store(cells, cell, DENSITY, load(cells, cell, DENSITY) - lost)


@formula
def _begin_equation(pimple: Pimple, matrix: Matrix, which: int, step: Number) -> None:
    """Add ddt(rho x), and set the equation's diffusivity and boundary conditions."""
    equation, flow = pimple.equations.scheme.equations[which], pimple.flow
    place, cells, old = equation.place, flow.now.cells, pimple.old.cells
    for cell in range(len(cells)):
        new_mass, old_mass = load(cells, cell, DENSITY) / step, load(old, cell, DENSITY) / step
        now, before = read(cells, cell, place), read(old, cell, place)
        rate = subtract(scale(new_mass, now), scale(old_mass, before))
        write(matrix.residual, cell, place, rate)
        store(matrix.diagonal, cell, 0, new_mass)
    for face in range(len(matrix.inner)):
        store(matrix.inner, face, CONDUCTANCE, equation.diffusion.molecular)
    _set_boundary_values(pimple, place)
    for face in range(len(matrix.outer)):
        kind, leaving = pimple.equations.kinds[face, place[0]], load(flow.boundary_flux, face, 0)
        store(matrix.outer, face, GIVEN, fixed_share(kind, leaving))
        store(matrix.outer, face, CONDUCTANCE, equation.diffusion.molecular)


@formula
def _momentum(pimple: Pimple, step: Number) -> None:
    """Leaves the residual without grad p, and the change since, for `_pressure`."""
    scheme, flow, matrix = pimple.equations.scheme, pimple.flow, pimple.momentum
    _begin_equation(pimple, matrix, MOMENTUM, step)
    transport(scheme, scheme.equations[MOMENTUM], flow, matrix)
    if scheme.equations[MOMENTUM].diffusion.transposed:
        transposed_stress(scheme, scheme.equations[MOMENTUM], flow, matrix.residual)
    _set_grad_p(pimple)
    cells = flow.now.cells
    for cell in range(len(cells)):
        own = read(matrix.residual, cell, VELOCITY)
        write(matrix.residual, cell, _GRAD_P, own)
        write(matrix.residual, cell, VELOCITY, add(own, read(pimple.scratch, cell, _GRAD_P)))
        write(matrix.change, cell, VELOCITY, (0.0, 0.0, 0.0))
    if pimple.predicts:
        solve(scheme.stencil, matrix, VELOCITY, cells)
        _set_boundary_values(pimple, VELOCITY)
        set_kinetic(cells)
        set_kinetic(flow.now.on_boundary)


@formula
def _set_grad_p(pimple: Pimple) -> None:
    for cell in range(len(pimple.scratch)):
        write(pimple.scratch, cell, _GRAD_P, (0.0, 0.0, 0.0))
    pressure_gradient(pimple.equations.scheme, pimple.flow, _GRAD_P, pimple.scratch)


@formula
def _energy(pimple: Pimple, step: Number) -> None:
    equations, flow, matrix = pimple.equations, pimple.flow, pimple.matrix
    cells, old, residual = flow.now.cells, pimple.old.cells, matrix.residual
    clear(residual)
    carried_energy(equations, flow, pimple.carrier, residual)
    _begin_equation(pimple, matrix, HEAT, step)
    transport(equations.scheme, equations.scheme.equations[HEAT], flow, matrix)
    for cell in range(len(cells)):
        motion = load(cells, cell, DENSITY) * load(cells, cell, KINETIC)
        motion = motion - load(old, cell, DENSITY) * load(old, cell, KINETIC)
        work = -load(pimple.scratch, cell, _DPDT) * (1.0 * equations.enthalpy)
        rest = motion / step + load(residual, cell, KINETIC) + load(residual, cell, PRESSURE) + work
        whole = load(residual, cell, TEMPERATURE) + rest / equations.capacity
        store(residual, cell, TEMPERATURE, whole)
    solve(equations.stencil, matrix, (TEMPERATURE, 1), cells)
    _set_boundary_values(pimple, (TEMPERATURE, 1))


@formula
def _pressure(pimple: Pimple, step: Number) -> None:
    equations, flow, matrix = pimple.equations, pimple.flow, pimple.matrix
    stencil, cells, scratch = equations.stencil, flow.now.cells, pimple.scratch
    _set_derived(pimple)
    _split_momentum(pimple)
    _set_carrier(pimple, step)
    _set_boundary_pressure(pimple, step)
    for _ in range(1 + pimple.counts[2]):
        for cell in range(len(cells)):
            mass = load(scratch, cell, _PSI) * load(cells, cell, PRESSURE)
            gained = mass - load(pimple.old.cells, cell, DENSITY)
            store(matrix.residual, cell, PRESSURE, gained / step)
            store(matrix.diagonal, cell, 0, load(scratch, cell, _PSI) / step)
        _transport_pressure(pimple)
        solve(stencil, matrix, (PRESSURE, 1), cells)
        _set_boundary_pressure(pimple, step)
    _take_flux(pimple)
    _set_grad_p(pimple)
    for cell in range(len(cells)):
        pressure_term = scale(load(scratch, cell, _RESPONSE), read(scratch, cell, _GRAD_P))
        new, change = subtract(read(scratch, cell, VELOCITY), pressure_term), pimple.momentum.change
        moved = subtract(new, read(cells, cell, VELOCITY))
        write(change, cell, VELOCITY, add(read(change, cell, VELOCITY), moved))
        write(cells, cell, VELOCITY, new)
        rise = load(cells, cell, PRESSURE) - load(pimple.old.cells, cell, PRESSURE)
        store(scratch, cell, _DPDT, rise / step)
    _set_boundary_values(pimple, VELOCITY)
    _set_derived(pimple)


@formula
def _split_momentum(pimple: Pimple) -> None:
    """U = H / A - grad p / A, with A the momentum matrix's diagonal."""
    matrix, cells, scratch = pimple.momentum, pimple.flow.now.cells, pimple.scratch
    for cell in range(len(cells)):
        response = 1.0 / load(matrix.diagonal, cell, 0)
        others = from_neighbours(pimple.equations.stencil, matrix, cell, 3)
        start = subtract(read(cells, cell, VELOCITY), read(matrix.change, cell, VELOCITY))
        left = add(read(matrix.residual, cell, _GRAD_P), others)
        write(scratch, cell, VELOCITY, subtract(start, scale(response, left)))
        store(scratch, cell, _RESPONSE, response)
        store(scratch, cell, _MOBILITY, response * load(cells, cell, DENSITY))
        store(scratch, cell, _PSI, load(cells, cell, DENSITY) / load(cells, cell, PRESSURE))


@formula
def _set_carrier(pimple: Pimple, step: Number) -> None:
    """The flux of H / A: with psi, to carry p, if the flow is transonic; else with rho."""
    stencil, scratch, level = pimple.equations.stencil, pimple.scratch, pimple.flow.now
    faces, carries = stencil.inner, 1.0 * pimple.transonic
    for face in range(len(faces.left)):
        sides = (
            read(scratch, faces.left[face], VELOCITY),
            read(scratch, faces.right[face], VELOCITY),
        )
        speed = dot(mix(faces.weight[face], sides[0], sides[1]), row(faces.normal, face))
        mobility = on_face(stencil, scratch, face, _MOBILITY)
        density = on_face(stencil, level.cells, face, DENSITY)
        mass = density * faces.area[face] * speed + mobility * load(pimple.memory, face, 0) / step
        psi = on_face(stencil, scratch, face, _PSI)
        store(pimple.carrier.flux, face, 0, carries * psi * mass / density)
        store(pimple.flow.flux, face, 0, (1.0 - carries) * mass)
        store(pimple.matrix.inner, face, CONDUCTANCE, mobility)
    faces = stencil.boundary
    for face in range(len(faces.left)):
        cell, kind = faces.left[face], pimple.equations.kinds[face, 0]
        held = (kind == FIXED) | (kind == SLIP)
        speed = read(level.on_boundary, face, VELOCITY) if held else read(scratch, cell, VELOCITY)
        density = load(level.on_boundary, face, DENSITY)
        mobility = density * load(scratch, cell, _RESPONSE)
        mass = density * faces.area[face] * dot(speed, row(faces.normal, face))
        mass = mass + mobility * load(pimple.boundary_memory, face, 0) / step
        store(
            pimple.carrier.boundary_flux,
            face,
            0,
            carries * mass / load(level.on_boundary, face, PRESSURE),
        )
        store(pimple.boundary_mass, face, 0, (1.0 - carries) * mass)
        store(pimple.matrix.outer, face, CONDUCTANCE, mobility)


@formula
def _transport_pressure(pimple: Pimple) -> None:
    scheme, matrix = pimple.equations.scheme, pimple.matrix
    transport(scheme, scheme.equations[CONTINUITY], pimple.carrier, matrix)
    if not pimple.transonic:
        fixed = with_flux(pimple.flow, pimple.flow.flux, pimple.boundary_mass)
        mass_outflow(scheme.stencil, fixed, matrix.residual, PRESSURE)


@formula
def _take_flux(pimple: Pimple) -> None:
    stencil, flow, matrix = pimple.equations.stencil, pimple.flow, pimple.matrix
    for face in range(len(flow.flux)):
        left = load(matrix.inner, face, LEFT) * load(matrix.change, stencil.inner.left[face], 0)
        right = load(matrix.inner, face, RIGHT) * load(matrix.change, stencil.inner.right[face], 0)
        passed = load(matrix.inner, face, PASSED) + left + right
        store(flow.flux, face, 0, load(flow.flux, face, 0) + passed)
    for face in range(len(flow.boundary_flux)):
        left = load(matrix.outer, face, LEFT) * load(matrix.change, stencil.boundary.left[face], 0)
        passed = load(matrix.outer, face, PASSED) + left
        store(flow.boundary_flux, face, 0, load(pimple.boundary_mass, face, 0) + passed)


@formula
def _set_boundary_pressure(pimple: Pimple, step: Number) -> None:
    """A non-reflecting face follows dp/dt + (u + c) dp/dn = 0."""
    (fluid, stencil, kinds), flow = pimple.equations[:3], pimple.flow
    faces, level = stencil.boundary, flow.now
    gamma = fluid.heat_capacity / (fluid.heat_capacity - fluid.gas_constant)
    for face in range(len(faces.left)):
        kind, leaving = kinds[face, PRESSURE], load(flow.boundary_flux, face, 0)
        given, density = load(level.given, face, PRESSURE), load(level.on_boundary, face, DENSITY)
        share = fixed_share(kind, leaving)
        if kind == NON_REFLECTING:
            sound = root(gamma * fluid.gas_constant * load(level.on_boundary, face, TEMPERATURE))
            speed = maximum(leaving / (density * faces.area[face]) + sound, 0.0)
            given = load(pimple.old.on_boundary, face, PRESSURE)
            share = 1.0 / (1.0 + step * speed * faces.delta_coefficient[face])
        elif kind == TOTAL_PRESSURE:
            given = given - if_positive(
                -leaving, density * load(level.on_boundary, face, KINETIC), 0.0
            )
            share = 1.0 + 0.0 * share
        inside = load(level.cells, faces.left[face], PRESSURE)
        imposed = given if kind >= MIXED else share * given
        store(level.on_boundary, face, PRESSURE, imposed + (1.0 - share) * inside)
        store(pimple.matrix.outer, face, GIVEN, share)
