"""The spatial part of a residual, whichever scheme a model has.

A scheme is a named tuple with `fluid`, `stencil` and `kinds`, beside which stand

    allocate_flow(scheme, lanes)              `state`, `given`, `flux_correction` and scratch
    evaluate(scheme, flow, amounts, outflow)  the sample's conserved amounts and their net outflow

They are `romcore.fv.fluxes.residual` and `romcore.fv.compressible.balance`.
"""

from typing import Any

from romcore.fv import systems
from romcore.fv.fluxes.state import read
from romcore.kernels.compiled import formula
from romcore.kernels.lanes import first_lane, if_positive
from romcore.kernels.loops import by_module, each, total

allocate_flow, evaluate = by_module("allocate_flow"), by_module("evaluate")


@formula
def unphysical_share(scheme: Any, flow: Any) -> Any:
    """Of the sample's cells."""
    count = 0.0
    for cell in each(scheme.stencil.n_sample):
        margin = first_lane(systems.margin(scheme.fluid, read(flow.state, cell)))
        count += total(if_positive(margin, 0.0, 1.0))
    return count / scheme.stencil.n_sample
