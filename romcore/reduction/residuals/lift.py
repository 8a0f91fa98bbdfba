"""From the decoder's features to the state on a submesh."""

from typing import Any, NamedTuple

import numpy as np

from romcore.fv.fluxes.state import WIDTH
from romcore.fv.spatial import evaluate
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import kernel
from romcore.kernels.lanes import LANES, aligned_zeros, load, store
from romcore.kernels.panels import PANEL, multiply


class Lift(NamedTuple):
    """state = reference + basis @ features, where the basis is the modes times the readout."""

    panels: Floats  # the basis's rows for the submesh, packed
    components: Ints
    reference: Floats  # (cells, columns)
    rows: Floats  # (padded rows, 8), scratch
    disturbance: Floats  # (cells, components, 8), the same memory
    flux_correction: Floats  # (faces, 1, 8), the rest of it


def make_lift(panels: Floats, components: tuple[int, ...], reference: Floats, flow: Any) -> Lift:
    """Also gives `flow` the components that never vary."""
    rows = aligned_zeros((len(panels) * PANEL, LANES), np.float32)
    cells, faces = np.split(rows, [len(reference) * len(components)])
    flow.state[:, :WIDTH] = reference[:, :, None]
    views = (
        cells.reshape(len(reference), -1, LANES),
        faces[: len(flow.flux_correction)].reshape(-1, 1, LANES),
    )
    return Lift(panels, np.array(components), reference, rows, *views)


class Sweep(NamedTuple):
    """Many states, eight to a block."""

    features: Floats  # (blocks, width, 8)
    given: Floats  # (blocks, boundary faces, 5, 8)
    amounts: Floats  # (blocks, sample, 5, 8), written
    outflow: Floats


def evaluate_along(
    scheme: Any, flow: Any, lift: Lift, features: Floats, given: Floats
) -> tuple[Floats, Floats]:
    """`evaluate` at each row of `features`, as two (states, sample, 5) arrays.

    `given` holds the boundary values, for each state or once for all.
    """
    count, blocks = len(features), -(-len(features) // LANES)
    padded = np.minimum(np.arange(blocks * LANES), count - 1).reshape(blocks, LANES)
    results = [aligned_zeros((blocks, scheme.stencil.n_sample, WIDTH, LANES)) for _ in range(2)]
    sweep = Sweep(
        np.ascontiguousarray(np.moveaxis(features[padded], 1, -1), dtype=np.float32),
        np.ascontiguousarray(np.moveaxis(given[np.minimum(padded, len(given) - 1)], 1, -1)),
        *results,
    )
    _evaluate_blocks(scheme, flow, lift, sweep)
    amounts, outflow = (np.moveaxis(a, -1, 1).reshape(-1, *a.shape[1:3])[:count] for a in results)
    return amounts, outflow


@kernel
def _evaluate_blocks(scheme: Any, flow: Any, lift: Lift, sweep: Sweep) -> None:
    for block in range(len(sweep.features)):
        multiply(lift.panels, LANES, sweep.features[block], lift.rows)
        for cell in range(len(lift.reference)):
            for place, component in enumerate(lift.components):
                value = lift.reference[cell, component] + load(lift.disturbance, cell, place)
                store(flow.state, cell, component, value)
        for face in range(len(lift.flux_correction)):
            store(flow.flux_correction, face, 0, load(lift.flux_correction, face, 0))
        for face in range(len(flow.given)):
            for column in range(WIDTH):
                store(flow.given, face, column, load(sweep.given[block], face, column))
        evaluate(scheme, flow, sweep.amounts[block], sweep.outflow[block])
