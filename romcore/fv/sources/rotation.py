"""A rotating frame (MRF): Omega x U. The solver's saved flux is already that relative to it."""

from typing import Any

from romcore.fv.mesh.vectors import cross, scale
from romcore.fv.terms.flow import Equation, Flow, Scheme, gain, read
from romcore.kernels.compiled import formula
from romcore.kernels.loops import each


@formula
def coriolis(scheme: Scheme, equation: Equation, flow: Flow, source: int, outflow: Any) -> None:
    """Its strength is Omega."""
    sources, place = equation.sources, equation.place
    spin = read(flow.strengths, sources.rows[source], (0, 3))
    for cell in each(scheme.stencil.n_sample):
        force = cross(spin, read(flow.before.cells, cell, place))
        gain(outflow, cell, place, scale(sources.cells[source, cell], force))
