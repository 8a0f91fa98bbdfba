"""The viscous terms: -div(nu grad U), and the rest of the stress, -div(nu dev2(grad U^T))."""

from typing import Any

import numpy as np

from romcore.fv.mesh.submesh import Stencil
from romcore.fv.mesh.vectors import Number, Vector, add, dot, row, scale, subtract
from romcore.fv.schemes import Schemes
from romcore.fv.terms.boundary_values import normal_jump, turned_tensor
from romcore.fv.terms.flow import (
    NUT,
    Diffusion,
    Equation,
    Flow,
    Scheme,
    Tensor,
    along,
    mix,
    pass_out,
    pass_through,
    read_tensor,
    trace,
)
from romcore.fv.terms.gradient import jump_across
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import load, maximum, minimum, root
from romcore.kernels.loops import each

_SMALL = 1e-15
_MOST_OBLIQUE = 0.05  # the cosine between a face's normal and the line of its cells' centres


def diffusion_settings(
    stencil: Stencil, schemes: Schemes, molecular: float, eddy_share: float, eddy: int = NUT
) -> Diffusion:
    faces = stencil.inner
    straight = 1 / np.linalg.norm(faces.span, axis=1)
    delta_coefficient = np.minimum(faces.delta_coefficient, straight / _MOST_OBLIQUE)
    skew = faces.normal - delta_coefficient[:, None] * faces.span
    delta_coefficient = straight if schemes.orthogonal else delta_coefficient
    limit = float(schemes.correction)
    return Diffusion(
        float(molecular), eddy_share, eddy, delta_coefficient, skew, limit, schemes.transposed
    )


@formula
def diffusion(scheme: Scheme, equation: Equation, flow: Flow, outflow: Any) -> None:
    stencil, place = scheme.stencil, equation.place
    faces = stencil.inner
    for face in each(faces.sampled):
        left = diffusivity(equation, flow.eddy.cells, faces.left[face])
        right = diffusivity(equation, flow.eddy.cells, faces.right[face])
        conductance = faces.area[face] * (right + faces.weight[face] * (left - right))
        slope = normal_slope(stencil, equation, flow, face)
        pass_through(stencil, face, place, scale(-conductance, slope), outflow)
    faces = stencil.boundary
    for face in each(faces.sampled):
        conductance = faces.area[face] * diffusivity(equation, flow.eddy.on_boundary, face)
        slope = scale(
            faces.delta_coefficient[face], normal_jump(scheme, flow, flow.now, place, face)
        )
        pass_out(stencil, face, place, scale(-conductance, slope), outflow)


@formula
def normal_slope(stencil: Stencil, equation: Equation, flow: Flow, face: Any) -> Vector:
    jump = jump_across(stencil, flow.now, equation.place, face)
    slope = scale(equation.diffusion.delta_coefficient[face], jump)
    if equation.diffusion.limit > 0:
        slope = add(slope, _correction(stencil, equation, flow, face))
    return slope


@formula
def transposed_stress(scheme: Scheme, equation: Equation, flow: Flow, outflow: Any) -> None:
    stencil, place = scheme.stencil, equation.place
    faces = stencil.inner
    for face in each(faces.sampled):
        normal, left, right = row(faces.normal, face), faces.left[face], faces.right[face]
        stress = mix(
            faces.weight[face],
            _stress_in(equation, flow, left, normal),
            _stress_in(equation, flow, right, normal),
        )
        pass_through(stencil, face, place, scale(-faces.area[face], stress), outflow)
    faces = stencil.boundary
    for face in each(faces.sampled):
        normal, inside = (
            row(faces.normal, face),
            read_tensor(flow.gradients[equation.number], faces.left[face], 3),
        )
        slope = scale(
            faces.delta_coefficient[face], normal_jump(scheme, flow, flow.before, place, face)
        )
        if len(scheme.turns):
            inside = turned_tensor(row(scheme.turns, face), inside)
        # On the face, the cell's derivative along the normal gives way to the face's own.
        more = subtract(slope, along(normal, inside))
        stress = add(_transposed(inside, normal), scale(dot(more, normal) / 3.0, normal))
        conductance = faces.area[face] * diffusivity(equation, flow.eddy.on_boundary, face)
        pass_out(stencil, face, place, scale(-conductance, stress), outflow)


@formula
def diffusivity(equation: Equation, values: Any, at: Any) -> Number:
    """A decoded nut may undershoot zero, which no turbulence model's does."""
    settings = equation.diffusion
    return settings.molecular + settings.eddy_share * maximum(load(values, at, settings.eddy), 0.0)


@formula
def _correction(stencil: Stencil, equation: Equation, flow: Flow, face: Any) -> Vector:
    """What the jump misses of the normal derivative, where the mesh is not orthogonal."""
    faces, settings = stencil.inner, equation.diffusion
    skew = row(settings.skew, face)
    missed = mix(
        faces.weight[face],
        along(
            skew, read_tensor(flow.gradients[equation.number], faces.left[face], equation.place[1])
        ),
        along(
            skew, read_tensor(flow.gradients[equation.number], faces.right[face], equation.place[1])
        ),
    )
    if settings.limit < 1:
        jump = jump_across(stencil, flow.before, equation.place, face)
        most = settings.limit * settings.delta_coefficient[face] * root(dot(jump, jump))
        size = (1.0 - settings.limit) * root(dot(missed, missed)) + _SMALL
        missed = scale(minimum(most / size, 1.0), missed)
    return missed


@formula
def _stress_in(equation: Equation, flow: Flow, cell: Any, normal: Vector) -> Vector:
    viscosity = diffusivity(equation, flow.eddy.cells, cell)
    return scale(
        viscosity, _transposed(read_tensor(flow.gradients[equation.number], cell, 3), normal)
    )


@formula
def _transposed(gradient: Tensor, normal: Vector) -> Vector:
    """n . dev2(G^T) = G n - (2/3) tr(G) n"""
    turned = dot(gradient[0], normal), dot(gradient[1], normal), dot(gradient[2], normal)
    return subtract(turned, scale(trace(gradient) * (2.0 / 3.0), normal))
