"""The values on boundary faces, from the conditions and the cells behind them."""

from romcore.fv.boundary import SLIP, TOTAL_PRESSURE, imposed
from romcore.fv.mesh.vectors import dot, row, scale, subtract
from romcore.fv.terms.flow import Flow, Level, Place, Scheme, read, write
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import if_positive, load, store
from romcore.kernels.loops import each


@formula
def set_boundary_values(scheme: Scheme, flow: Flow, level: Level, place: Place, count: int) -> None:
    faces = scheme.stencil.boundary
    for face in each(count):
        kind, leaving = scheme.kinds[face, place[0]], load(flow.boundary_flux, face, 0)
        inside, given = read(level.cells, faces.left[face], place), read(level.given, face, place)
        if place[1] > 1:
            normal = row(faces.normal, face)
            inside = subtract(inside, scale(1.0 * (kind == SLIP) * dot(inside, normal), normal))
        value = (
            imposed(kind, given[0], inside[0], leaving),
            imposed(kind, given[1], inside[1], leaving),
            imposed(kind, given[2], inside[2], leaving),
        )
        write(level.on_boundary, face, place, value)


@formula
def set_boundary_pressure(scheme: Scheme, flow: Flow, velocity: Place) -> None:
    """Where flow enters at a total pressure, the pressure is that less |U|^2 / 2."""
    faces, now, column = scheme.stencil.boundary, flow.now, scheme.pressure[0]
    for face in each(faces.sampled):
        kind, leaving = scheme.kinds[face, column], load(flow.boundary_flux, face, 0)
        given, speed = load(now.given, face, column), read(now.on_boundary, face, velocity)
        static = given - if_positive(-leaving, 0.5 * dot(speed, speed), 0.0)
        plain = imposed(kind, given, load(now.cells, faces.left[face], column), leaving)
        store(
            now.on_boundary,
            face,
            column,
            if_positive(1.0 * (kind == TOTAL_PRESSURE), static, plain),
        )
