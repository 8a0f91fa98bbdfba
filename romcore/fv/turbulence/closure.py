"""A turbulence model on a submesh. The residual calls a closure four times, in this order:

prepare      the fields from their logarithms
constrain    once the boundary values are set: the inlets', and the cells beside walls
close        once the gradients are known: nut and every diffusivity
finish       after the transport terms: the sources, and the rates as those of the logarithms
"""

from typing import Any, NamedTuple

import numpy as np

from romcore.fv.boundary import (
    FREE,
    INTENSITY,
    MIXING_LENGTH,
    NUT_K,
    NUT_SPALDING,
    NUT_U,
    WALL_FUNCTION,
    ZERO,
)
from romcore.fv.mesh.submesh import Stencil, Submesh
from romcore.fv.mesh.vectors import Number, Vector, add, dot, row, scale, subtract
from romcore.fv.problem import Problem
from romcore.fv.terms.flow import (
    ALPHAT,
    FIRST,
    NUT,
    SECOND,
    Flow,
    Level,
    Scheme,
    along,
    read,
    read_tensor,
)
from romcore.fv.terms.gradient import gradient, jump_to_boundary
from romcore.fv.turbulence import walls
from romcore.fv.turbulence.local import New, Old, shear_squared
from romcore.fv.turbulence.table import MODELS, model_fields
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import exp, if_positive, load, maximum, minimum, root, store
from romcore.kernels.loops import add_at, anywhere, by_module, each
from romcore.parameters.laws import Blend

_eddy_viscosity, _diffusivities, _sources = map(
    by_module, ("eddy_viscosity", "diffusivities", "sources")
)
_VELOCITY = (0, 3)
_WIDEST = 60.0  # logarithm, so that a state far astray diverges in place of overflowing
_COUNT, _SUM = 0, 1  # columns of `Flow.bounds`


class Closure(NamedTuple):
    model: Any
    viscosity: float
    n_fields: int
    columns: tuple[int, int]  # of those
    numbers: tuple[int, int]  # of their equations
    nut: int  # its column among the conditions
    is_omega: bool
    law: walls.WallLaw
    n_near: int  # cells in the sample and its first ring, which come first
    distances: Floats  # (cells,), from the nearest wall
    heights: Floats  # (boundary faces,): the y of the wall functions


def make_closure(problem: Problem, submesh: Submesh, stencil: Stencil, blend: Blend) -> Closure:
    constants = problem.constants(blend)

    def taken(kind: Any, prefix: str) -> Any:
        names = (name for name in kind._fields if f"{prefix}.{name}" in constants)
        return kind(**{name: constants[f"{prefix}.{name}"] for name in names})

    assert problem.turbulence is not None and problem.wall_distance is not None
    first, second = (fields := model_fields(problem.turbulence))[0], fields[-1]
    return Closure(
        taken(MODELS[problem.turbulence], problem.turbulence),
        constants["viscosity"],
        len(fields),
        (problem.columns(first)[0], problem.columns(second)[0]),
        (list(problem.schemes).index(first), list(problem.schemes).index(second)),
        problem.columns("nut")[0],
        second == "omega",
        taken(walls.WallLaw, "wall").completed(),
        submesh.n_near,
        problem.wall_distance.at(blend, submesh.cells),
        _heights(problem, submesh, stencil),
    )


def _heights(problem: Problem, submesh: Submesh, stencil: Stencil) -> Floats:
    """In a corner of one patch, OpenFOAM gives both faces the smaller of their distances."""
    starts, faces = [patch.start for patch in problem.mesh.patches], stencil.boundary
    patches = np.searchsorted(starts, submesh.boundary_faces + len(problem.mesh.neighbour), "right")
    groups = np.unique(patches * len(submesh.cells) + faces.left, return_inverse=True)[1]
    most = np.zeros(len(groups))
    np.maximum.at(most, groups, faces.delta_coefficient)
    return 1 / most[groups]


@formula
def prepare(closure: Closure, scheme: Scheme, flow: Flow) -> None:
    for field in range(closure.n_fields):
        column = closure.columns[field]
        for cell in each(closure.n_near):
            store(flow.now.cells, cell, column, _power(load(flow.logarithms, cell, field)))
        for cell in each(len(flow.logarithms)):
            store(flow.before.cells, cell, column, _power(load(flow.logarithms, cell, 2 + field)))


@formula
def _power(logarithm: Number) -> Number:
    return exp(minimum(maximum(logarithm, -_WIDEST), _WIDEST))


@formula
def constrain(closure: Closure, scheme: Scheme, flow: Flow) -> None:
    if closure.n_fields < 2:
        return
    faces, (k, column), sums = scheme.stencil.boundary, closure.columns, flow.bounds
    _set_inlets(closure, scheme, flow, flow.before)
    _set_inlets(closure, scheme, flow, flow.now)
    _clear(sums)
    for face in each(len(faces.left)):
        is_wall = 1.0 * (scheme.variants[face, column] == WALL_FUNCTION)
        if anywhere(is_wall > 0):
            cell, y = faces.left[face], closure.heights[face]
            old = load(flow.before.cells, cell, k)
            value = walls.dissipation(closure.law, closure.is_omega, old, y, closure.viscosity)
            add_at(sums, cell, _COUNT, is_wall + 0.0 * value)
            add_at(sums, cell, _SUM, is_wall * value)
    for cell in each(len(sums)):
        store(flow.now.cells, cell, column, _mean(sums, cell, load(flow.now.cells, cell, column)))
    for face in each(faces.sampled):
        inside, own = (
            load(flow.now.cells, faces.left[face], column),
            load(flow.now.on_boundary, face, column),
        )
        is_free = 1.0 * (scheme.kinds[face, column] == FREE)
        store(flow.now.on_boundary, face, column, if_positive(is_free, inside, own))


@formula
def _set_inlets(closure: Closure, scheme: Scheme, flow: Flow, level: Level) -> None:
    """k = 1.5 (intensity |U|)^2, and epsilon or omega from the old k and a mixing length."""
    (k, column), values = closure.columns, level.on_boundary
    for face in each(len(values)):
        if anywhere(scheme.variants[face, k] + scheme.variants[face, column] > 0):
            entering = if_positive(-load(flow.boundary_flux, face, 0), 1.0, 0.0)
            speed = scale(load(level.given, face, k), read(values, face, _VELOCITY))
            chosen = entering * (1.0 * (scheme.variants[face, k] == INTENSITY))
            store(
                values, face, k, if_positive(chosen, 1.5 * dot(speed, speed), load(values, face, k))
            )
            old = maximum(load(flow.before.on_boundary, face, k), 0.0)
            found = root(old) / (closure.law.Cmu**0.25 * load(level.given, face, column))
            found = found if closure.is_omega else closure.law.Cmu * old * found
            chosen = entering * (1.0 * (scheme.variants[face, column] == MIXING_LENGTH))
            store(values, face, column, if_positive(chosen, found, load(values, face, column)))


@formula
def _clear(sums: Floats) -> None:
    for cell in each(len(sums)):
        store(sums, cell, _COUNT, 0.0)
        store(sums, cell, _SUM, 0.0)


@formula
def _mean(sums: Floats, cell: Any, otherwise: Number) -> Number:
    """Over a cell's wall faces, if it has any."""
    count = load(sums, cell, _COUNT)
    return if_positive(count, load(sums, cell, _SUM) / maximum(count, 1.0), otherwise)


@formula
def close(closure: Closure, scheme: Scheme, flow: Flow) -> None:
    for cell in each(closure.n_near):
        old = _in_cell(closure, flow, cell)
        nut = _eddy_viscosity(closure.model, old)
        _store_eddy(closure, flow.eddy.cells, cell, old, nut, nut)
    faces, viscosity = scheme.stencil.boundary, closure.viscosity
    for face in each(faces.sampled):
        old = _on_face(closure, scheme, flow, face)
        alphat = nut = _wall_nut(closure, scheme, flow, face, _eddy_viscosity(closure.model, old))
        is_wall = 1.0 * (scheme.variants[face, scheme.variants.shape[1] - 1] == WALL_FUNCTION)
        if anywhere(is_wall > 0):
            ratio = walls.jayatilleke_diffusivity(closure.law, _y_plus(closure, scheme, flow, face))
            alphat = if_positive(is_wall, closure.law.alphat_scale * viscosity * ratio, nut)
        _store_eddy(closure, flow.eddy.on_boundary, face, old, nut, alphat)


@formula
def _store_eddy(
    closure: Closure, eddy: Floats, at: Any, old: Old, nut: Number, alphat: Number
) -> None:
    first, second = _diffusivities(closure.model, old, nut)
    store(eddy, at, NUT, nut)
    store(eddy, at, ALPHAT, alphat)
    store(eddy, at, FIRST, first)
    store(eddy, at, SECOND, second)


@formula
def _y_plus(closure: Closure, scheme: Scheme, flow: Flow, face: Any) -> Number:
    faces = scheme.stencil.boundary
    k, y = (
        load(flow.before.cells, faces.left[face], closure.columns[0]),
        closure.heights[face],
    )
    return walls.y_plus_from_k(closure.law, k, y, closure.viscosity)


@formula
def _wall_nut(closure: Closure, scheme: Scheme, flow: Flow, face: Any, nut: Number) -> Number:
    variant, law, viscosity = scheme.variants[face, closure.nut], closure.law, closure.viscosity
    slip = jump_to_boundary(scheme.stencil, flow.before, _VELOCITY, face)
    reynolds = root(dot(slip, slip)) * closure.heights[face] / viscosity
    if anywhere(variant == NUT_K):
        ratio = walls.log_law_viscosity(law, _y_plus(closure, scheme, flow, face))
        nut = if_positive(1.0 * (variant == NUT_K), viscosity * ratio, nut)
    if anywhere(variant == NUT_U):
        ratio = walls.log_law_viscosity(law, walls.y_plus_from_speed(law, reynolds))
        nut = if_positive(1.0 * (variant == NUT_U), viscosity * ratio, nut)
    if anywhere(variant == NUT_SPALDING):
        ratio = walls.spalding_viscosity(law, reynolds)
        nut = if_positive(1.0 * (variant == NUT_SPALDING), viscosity * ratio, nut)
    return if_positive(1.0 * (variant == ZERO), 0.0, nut)


@formula
def _in_cell(closure: Closure, flow: Flow, cell: Any) -> Old:
    cells, gradients, numbers = flow.before.cells, flow.gradients, closure.numbers
    return Old(
        (load(cells, cell, closure.columns[0]), load(cells, cell, closure.columns[1])),
        (_slope(gradients[numbers[0]], cell), _slope(gradients[numbers[1]], cell)),
        read_tensor(gradients[0], cell, 3),
        closure.viscosity,
        closure.distances[cell],
    )


@formula
def _slope(gradients: Floats, cell: Any) -> Vector:
    return load(gradients, cell, 0), load(gradients, cell, 3), load(gradients, cell, 6)


@formula
def _on_face(closure: Closure, scheme: Scheme, flow: Flow, face: Any) -> Old:
    """The cell's gradients, but for the velocity's along the normal, which is the face's own."""
    faces, values = scheme.stencil.boundary, flow.before.on_boundary
    inside, normal = _in_cell(closure, flow, faces.left[face]), row(faces.normal, face)
    jump = jump_to_boundary(scheme.stencil, flow.before, _VELOCITY, face)
    more = subtract(scale(faces.delta_coefficient[face], jump), along(normal, inside.shear))
    x, y, z = inside.shear
    shear = (
        add(x, scale(normal[0], more)),
        add(y, scale(normal[1], more)),
        add(z, scale(normal[2], more)),
    )
    first, second = load(values, face, closure.columns[0]), load(values, face, closure.columns[1])
    fields = maximum(first, 0.0), maximum(second, 1e-15)
    return Old(fields, inside.slopes, shear, inside.viscosity, inside.distance)


@formula
def finish(closure: Closure, scheme: Scheme, flow: Flow, outflow: Any) -> None:
    stencil, columns, sums, shears = scheme.stencil, closure.columns, flow.bounds, flow.shears
    gradient(stencil, scheme.equations[0].gradient, flow.now, _VELOCITY, shears, sums)
    _sum_wall_production(closure, scheme, flow)
    for cell in each(stencil.n_sample):
        old, shear = _in_cell(closure, flow, cell), read_tensor(shears, cell, 3)
        fields = load(flow.now.cells, cell, columns[0]), load(flow.now.cells, cell, columns[1])
        produced = _mean(sums, cell, load(flow.eddy.cells, cell, NUT) * shear_squared(shear))
        gains = _sources(closure.model, old, New(fields, shear, produced))
        for field in range(closure.n_fields):
            # Over the mean of the two levels, a step's change is that of the logarithm.
            rate = load(outflow, cell, columns[field]) - gains[field]
            rate = rate / root(old.fields[field] * fields[field])
            is_set = load(sums, cell, _COUNT) * (1.0 * field)  # by a wall function
            store(outflow, cell, columns[field], if_positive(is_set, 0.0, rate))


@formula
def _sum_wall_production(closure: Closure, scheme: Scheme, flow: Flow) -> None:
    faces, (k, column) = scheme.stencil.boundary, closure.columns
    _clear(flow.bounds)
    for face in each(faces.sampled):
        is_wall = 1.0 * (scheme.variants[face, column] == WALL_FUNCTION)
        if anywhere(is_wall > 0):
            cell, y = faces.left[face], closure.heights[face]
            slip = jump_to_boundary(scheme.stencil, flow.now, _VELOCITY, face)
            stress = (
                (closure.viscosity + load(flow.eddy.on_boundary, face, NUT))
                * root(dot(slip, slip))
                * faces.delta_coefficient[face]
            )
            found = walls.production(
                closure.law, stress, load(flow.before.cells, cell, k), y, closure.viscosity
            )
            add_at(flow.bounds, cell, _COUNT, is_wall + 0.0 * found)
            add_at(flow.bounds, cell, _SUM, is_wall * found)
