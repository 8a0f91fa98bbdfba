"""Two ways in which a transient solver's step falls short of its equation's solution.

    relaxed by a factor:             (1 / factor - 1) diagonal (new - old)
    n correctors and no predictor:   (diagonal - neighbours) r^n / (1 - r^n) (new - old)

The diagonal is that of the time scheme, convection and diffusion. Without a predictor, each
corrector is one Jacobi sweep, which leaves the share r = neighbours / diagonal of a smooth change.
"""

from typing import Any

from romcore.fv.boundary import fixed_share
from romcore.fv.mesh.vectors import scale, subtract
from romcore.fv.terms.convection.term import interpolation, watch
from romcore.fv.terms.diffusion import diffusivity
from romcore.fv.terms.flow import Equation, Flow, Scheme, gain, read
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import load, maximum, minimum, store
from romcore.kernels.loops import add_at, each

_DIAGONAL, _NEIGHBOURS = 0, 1  # columns of `Flow.bounds`


@formula
def relaxation(scheme: Scheme, equation: Equation, flow: Flow, outflow: Any) -> None:
    sums, place, per_volume = flow.bounds, equation.place, scheme.stencil.inverse_volumes
    _sum_coefficients(scheme, equation, flow)
    for cell in each(scheme.stencil.n_sample):
        diagonal = scheme.inertia + per_volume[cell] * load(sums, cell, _DIAGONAL)
        share = minimum(
            maximum(per_volume[cell] * load(sums, cell, _NEIGHBOURS) / diagonal, 0.0), 0.99
        )
        left = share * min(equation.sweeps, 1)
        for _ in range(equation.sweeps - 1):
            left = left * share
        lag = diagonal * (equation.relaxation + (1.0 - share) * left / (1.0 - left))
        change = subtract(read(flow.now.cells, cell, place), read(flow.before.cells, cell, place))
        gain(outflow, cell, place, scale(lag, change))


@formula
def _sum_coefficients(scheme: Scheme, equation: Equation, flow: Flow) -> None:
    (_, inner, boundary, _), sums = scheme.stencil, flow.bounds
    watched = watch(scheme.stencil, equation, flow)
    for cell in each(len(sums)):
        store(sums, cell, _DIAGONAL, 0.0)
        store(sums, cell, _NEIGHBOURS, 0.0)
    for face in each(inner.sampled):
        left, right, flux = inner.left[face], inner.right[face], load(flow.flux, face, 0)
        near = diffusivity(equation, flow.eddy.cells, left)
        far = diffusivity(equation, flow.eddy.cells, right)
        conductance = (far + inner.weight[face] * (near - far)) * inner.area[face]
        conductance = conductance * equation.diffusion.delta_coefficient[face]
        share = interpolation(scheme.stencil, equation, watched, face, flux)[0]
        of_left, of_right = conductance + (1.0 - share) * flux, conductance - share * flux
        add_at(sums, left, _DIAGONAL, of_left)
        add_at(sums, right, _NEIGHBOURS, of_left)
        add_at(sums, right, _DIAGONAL, of_right)
        add_at(sums, left, _NEIGHBOURS, of_right)
    for face in each(boundary.sampled):
        cell, flux = boundary.left[face], load(flow.boundary_flux, face, 0)
        held = fixed_share(scheme.kinds[face, equation.place[0]], flux)
        conductance = diffusivity(equation, flow.eddy.on_boundary, face) * boundary.area[face]
        part = held * conductance * boundary.delta_coefficient[face] + (1.0 - held) * flux
        add_at(sums, cell, _DIAGONAL, part)
