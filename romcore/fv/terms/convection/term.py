"""div(phi U)"""

from typing import Any

from romcore.fv.mesh.submesh import Stencil
from romcore.fv.mesh.vectors import Number, Vector, add, dot, row, scale, subtract
from romcore.fv.schemes import Schemes
from romcore.fv.terms.convection.face import Face
from romcore.fv.terms.convection.table import CONVECTION
from romcore.fv.terms.flow import (
    Convection,
    Equation,
    Flow,
    Level,
    Place,
    Scheme,
    along,
    pass_out,
    pass_through,
    read,
    read_tensor,
)
from romcore.fv.terms.gradient import gradient, gradient_weights, jump_across
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import if_positive, load, store
from romcore.kernels.loops import by_index, each

_scheme = by_index([entry.function for entry in CONVECTION.values()])


def convection_settings(stencil: Stencil, schemes: Schemes) -> Convection:
    watches = CONVECTION[schemes.convection].watches
    shared = watches == "nothing" or schemes.watched == schemes.gradient
    return Convection(
        list(CONVECTION).index(schemes.convection),
        float(schemes.coefficient),
        watches == "square",
        watches != "nothing",
        shared,
        gradient_weights(stencil, schemes.watched),
    )


@formula
def watch(stencil: Stencil, equation: Equation, flow: Flow) -> tuple[Level, Place, Any]:
    """What the scheme looks at, and its gradient."""
    settings, place = equation.convection, equation.place
    level, watched, slopes = flow.before, place, flow.gradients[equation.number]
    if settings.of_square and place[1] > 1:
        _square(flow.before.cells, place, flow.squares.cells)
        _square(flow.before.on_boundary, place, flow.squares.on_boundary)
        level, watched = flow.squares, (0, 1)
    if not settings.shared or watched[1] != place[1]:
        slopes = flow.carried
        gradient(stencil, settings.gradient, level, watched, slopes, flow.bounds)
    return level, watched, slopes


@formula
def interpolation(
    stencil: Stencil, equation: Equation, watched: tuple[Level, Place, Any], face: Any, flux: Number
) -> tuple[Number, Vector]:
    """The right cell's share in the value that the flux carries, and a correction to that value."""
    settings = equation.convection
    if settings.watches:
        known = _from_upwind(stencil, watched[0], watched[1], watched[2], face, flux)
    else:
        nothing = 0.0 * flux, 0.0 * flux, 0.0 * flux
        weight = stencil.inner.weight[face]
        known = Face(if_positive(-flux, weight, 1.0 - weight), nothing, nothing, nothing)
    share, correction = _scheme(settings.scheme, known, settings.coefficient)
    return if_positive(-flux, 1.0 - share * known.ahead, share * known.ahead), correction


@formula
def face_value(
    stencil: Stencil, equation: Equation, flow: Flow, watched: tuple[Level, Place, Any], face: Any
) -> Vector:
    """What the flux carries through an inner face."""
    place, flux = equation.place, load(flow.flux, face, 0)
    right, correction = interpolation(stencil, equation, watched, face, flux)
    value = add(
        read(flow.now.cells, stencil.inner.left[face], place),
        scale(right, jump_across(stencil, flow.now, place, face)),
    )
    return add(value, correction)


@formula
def convection(scheme: Scheme, equation: Equation, flow: Flow, outflow: Any) -> None:
    stencil, place = scheme.stencil, equation.place
    watched = watch(stencil, equation, flow)
    for face in each(stencil.inner.sampled):
        carried = face_value(stencil, equation, flow, watched, face)
        pass_through(stencil, face, place, scale(load(flow.flux, face, 0), carried), outflow)
    for face in each(stencil.boundary.sampled):
        carried = scale(load(flow.boundary_flux, face, 0), read(flow.now.on_boundary, face, place))
        pass_out(stencil, face, place, carried, outflow)


@formula
def _square(values: Any, place: Place, result: Any) -> None:
    for at in each(len(values)):
        value = read(values, at, place)
        store(result, at, 0, dot(value, value))


@formula
def _from_upwind(
    stencil: Stencil, level: Level, place: Place, slopes: Any, face: Any, flux: Number
) -> Face:
    faces = stencil.inner
    left = read_tensor(slopes, faces.left[face], place[1])
    right = read_tensor(slopes, faces.right[face], place[1])
    upwind = (
        _upwind(flux, left[0], right[0]),
        _upwind(flux, left[1], right[1]),
        _upwind(flux, left[2], right[2]),
    )
    backward, span = if_positive(-flux, 1.0, 0.0), row(faces.span, face)
    sign = 1.0 - 2.0 * backward
    return Face(
        1.0 - backward - sign * faces.weight[face],
        scale(sign, jump_across(stencil, level, place, face)),
        along(scale(sign, span), upwind),
        along(subtract(row(faces.arm, face), scale(backward, span)), upwind),
    )


@formula
def _upwind(flux: Number, left: Vector, right: Vector) -> Vector:
    return (
        if_positive(-flux, right[0], left[0]),
        if_positive(-flux, right[1], left[1]),
        if_positive(-flux, right[2], left[2]),
    )
