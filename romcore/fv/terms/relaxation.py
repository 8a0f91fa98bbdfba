"""What relaxing a transient equation adds to it: (1 / factor - 1) diagonal (new - old).

The diagonal is that of the time scheme, convection and diffusion.
"""

from typing import Any

from romcore.fv.boundary import fixed_share
from romcore.fv.mesh.vectors import Number, scale, subtract
from romcore.fv.terms.convection.term import interpolation, watch
from romcore.fv.terms.diffusion import diffusivity
from romcore.fv.terms.flow import Equation, Flow, Scheme, gain, read
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import load
from romcore.kernels.loops import each


@formula
def relaxation(scheme: Scheme, equation: Equation, flow: Flow, outflow: Any) -> None:
    _, inner, boundary, per_volume = scheme.stencil
    watched = watch(scheme.stencil, equation, flow)
    for cell in each(scheme.stencil.n_sample):
        _add(equation, flow, cell, scheme.inertia, outflow)
    for face in each(inner.sampled):
        left, right, flux = inner.left[face], inner.right[face], load(flow.flux, face, 0)
        near, far = (
            diffusivity(equation, flow.eddy.cells, left),
            diffusivity(equation, flow.eddy.cells, right),
        )
        conductance = (far + inner.weight[face] * (near - far)) * inner.area[face]
        conductance = conductance * equation.diffusion.delta_coefficient[face]
        share = interpolation(scheme.stencil, equation, watched, face, flux)[0]
        _add(equation, flow, left, per_volume[left] * (conductance + (1.0 - share) * flux), outflow)
        _add(equation, flow, right, per_volume[right] * (conductance - share * flux), outflow)
    for face in each(boundary.sampled):
        cell, flux = boundary.left[face], load(flow.boundary_flux, face, 0)
        held = fixed_share(scheme.kinds[face, equation.place[0]], flux)
        conductance = diffusivity(equation, flow.eddy.on_boundary, face) * boundary.area[face]
        part = held * conductance * boundary.delta_coefficient[face] + (1.0 - held) * flux
        _add(equation, flow, cell, per_volume[cell] * part, outflow)


@formula
def _add(equation: Equation, flow: Flow, cell: Any, diagonal: Number, outflow: Any) -> None:
    place = equation.place
    change = subtract(read(flow.now.cells, cell, place), read(flow.before.cells, cell, place))
    gain(outflow, cell, place, scale(equation.relaxation * diagonal, change))
