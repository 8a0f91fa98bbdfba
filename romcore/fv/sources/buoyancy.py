"""Boussinesq's term, beta g T, for T above the reference and p above the hydrostatic pressure.

It is taken on the faces, like the pressure's gradient, so that the two cancel in a fluid at rest.
An open boundary holds p_rgh, so its given p is that of fluid at the reference temperature.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from romcore.fv.boundary import FREE, held_shares
from romcore.fv.mesh.vectors import dot, row, scale
from romcore.fv.terms.flow import Buoyancy, Equation, Flow, Scheme, gain
from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import load
from romcore.kernels.loops import each


def gravity(constants: Mapping[str, float]) -> Floats:
    return np.array([constants.get(f"g{axis}", 0.0) for axis in "xyz"])


def buoyancy_settings(
    constants: Mapping[str, float], column: int, kinds: Floats, centres: Floats
) -> Buoyancy:
    """`kinds` are the pressure's, and `centres` those of the boundary faces."""
    x, y, z = (constants["expansion"] * gravity(constants)).tolist()
    heads = constants["expansion"] * (centres @ gravity(constants) - constants["reference_head"])
    return Buoyancy(column, (x, y, z), heads * held_shares(kinds))


@formula
def buoyancy(scheme: Scheme, equation: Equation, flow: Flow, source: int, outflow: Any) -> None:
    velocity = equation.place
    grad_p, cells, faces = scheme.grad_p, flow.now.cells, scheme.stencil.inner
    heat, lift, heads = scheme.buoyancy
    for face in each(faces.sampled):
        left, right = faces.left[face], faces.right[face]
        near, whole = dot(lift, row(faces.arm, face)), dot(lift, row(faces.span, face))
        head = near * load(cells, left, heat) + (whole - near) * load(cells, right, heat)
        gain(outflow, left, velocity, scale(head, row(grad_p.left, face)))
        gain(outflow, right, velocity, scale(head, row(grad_p.right, face)))
    faces = scheme.stencil.boundary
    for face in each(faces.sampled):
        cell, is_open = faces.left[face], 1.0 * (scheme.kinds[face, scheme.pressure[0]] != FREE)
        head = is_open * dot(lift, row(faces.arm, face)) * load(cells, cell, heat)
        head = head - heads[face] * load(flow.now.on_boundary, face, heat)
        gain(outflow, cell, velocity, scale(head, row(grad_p.outer, face)))
