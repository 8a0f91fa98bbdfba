"""LSPG with the explicit midpoint rule, as one compiled loop over a run of time steps.

    r(z) = u(z) - u_old - change(z_old + theta (z_old - z_older))

The fluxes do not depend on z, so a step evaluates them once and without derivatives, however many
latent variables there are. The rest of r is linear in the decoder's features, so its norm over the
whole mesh comes from a small matrix. Only the change has to be estimated from the sample.
"""

from typing import NamedTuple

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.compiled import formula, kernel
from romcore.lanes import LANES, aligned_zeros
from romcore.manifold.coarse import Coarse, multiply
from romcore.manifold.decoder import TANGENTS, Decoder, decode_tangents
from romcore.manifold.panels import PANEL, multiply_add
from romcore.physics.explicit import Explicit, midpoint_change
from romcore.physics.state import PRESSURE, WIDTH
from romcore.solve.newton import OK, Newton, Steps, damped_update, keep_normal_equations, verdict
from romcore.solve.system import multiply_out


class Tables(NamedTuple):
    """A model's `Kriging` for one number of points."""

    components: Ints
    reference: Floats  # (cells, 5), on the submesh
    basis: Coarse  # from the features to the disturbance there, and then to the lagging pressures
    gain: Coarse  # from the change on the sample to its estimate in the space of the metric
    metric: Floats  # packed and flattened


class Scratch(NamedTuple):
    features: Floats
    disturbance: Floats
    change: Floats  # on the sample
    target: Floats  # for the metric times the features
    rows: Floats  # (passes, padded rank, 8): r in lane 0, its derivatives in the others
    gram: Floats


class Midpoint(NamedTuple):
    explicit: Explicit
    decoder: Decoder
    tables: Tables
    scratch: Scratch
    time_step: float
    theta: float


def allocate_scratch(tables: Tables, latent_size: int) -> Scratch:
    (width, values), (sampled, rank) = tables.basis.columns.shape, tables.gain.columns.shape
    passes = -(-latent_size // TANGENTS)
    features, disturbance, change, target = (
        aligned_zeros((size,), np.float32) for size in (width, values, sampled, rank)
    )
    rows = aligned_zeros((passes, rank + -rank % PANEL, LANES), np.float32)
    gram = aligned_zeros((passes * LANES, passes, LANES))
    return Scratch(features, disturbance, change, target, rows, gram)


@kernel
def advance_midpoint(system: Midpoint, newton: Newton, steps: Steps) -> tuple[int, int]:
    """As `romcore.solve.newton.advance`, with the boundary values in the middle of each step."""
    path, target = steps.path, system.scratch.target
    sample = system.explicit.flow.state[: len(system.explicit.outflow)]
    for step in range(len(steps.residuals)):
        latent = path[step + 2]
        _extrapolate(path, step, system.theta)
        _estimate_change(system, latent, steps.given[step])
        _measure(system, path[step + 1], len(latent), system.scratch.rows[0])
        for row in range(len(target)):
            target[row] += system.scratch.rows[0, row, 0]
        _extrapolate(path, step, 1.0)
        steps.residuals[step], steps.evaluations[step] = _minimise(system, newton, latent), 1
        status = verdict(system.explicit.scheme.fluid, sample, latent, steps.bound)
        if status != OK:
            return step, status
    return len(steps.residuals), OK


@formula
def _extrapolate(path: Floats, step: int, share: float) -> None:
    for variable in range(path.shape[1]):
        old = path[step + 1, variable]
        path[step + 2, variable] = old + share * (old - path[step, variable])


@formula
def _estimate_change(system: Midpoint, latent: Floats, given: Floats) -> None:
    """Leave in `target` the change in a step that has `latent` in its middle."""
    explicit, tables, scratch = system.explicit, system.tables, system.scratch
    flow, count = explicit.flow, len(tables.components)
    decode_tangents(system.decoder, latent, len(latent))
    for unit in range(len(scratch.features)):
        scratch.features[unit] = system.decoder.values[unit, 0]
    multiply(tables.basis, scratch.features, scratch.disturbance)
    for cell in range(len(flow.state)):
        for slot, component in enumerate(tables.components):
            disturbance = scratch.disturbance[cell * count + slot]
            flow.state[cell, component] = tables.reference[cell, component] + disturbance
    for face in range(len(given)):
        for component in range(WIDTH):
            flow.given[face, component] = given[face, component]
    for place, face in enumerate(explicit.lagging):
        flow.given[face, PRESSURE] = scratch.disturbance[len(flow.state) * count + place]

    midpoint_change(explicit, system.time_step)
    for cell in range(len(explicit.outflow)):
        for slot, component in enumerate(tables.components):
            scratch.change[cell * count + slot] = explicit.outflow[cell, component]
    multiply(tables.gain, scratch.change, scratch.target)


@formula
def _measure(system: Midpoint, latent: Floats, first: int, rows: Floats) -> None:
    """The metric times the features, with derivatives by latent[first : first + 7]."""
    decode_tangents(system.decoder, latent, first)
    for row in range(len(rows)):
        for lane in range(LANES):
            rows[row, lane] = 0.0
    shape = (len(rows) // PANEL, len(system.scratch.features), 1 + len(latent) - first)
    multiply_add(system.tables.metric, shape, system.decoder.values, rows)


@formula
def _minimise(system: Midpoint, newton: Newton, latent: Floats) -> float:
    """Gauss-Newton on `latent`, in place. Returns |r|."""
    scratch, update, left = system.scratch, newton.vectors[2], np.nan
    for _ in range(newton.iterations):
        for part in range(len(scratch.rows)):
            _measure(system, latent, part * TANGENTS, scratch.rows[part])
        for row in range(len(scratch.target)):
            scratch.rows[0, row, 0] -= scratch.target[row]
        multiply_out(scratch.rows, scratch.gram, len(latent))
        keep_normal_equations(scratch.gram, newton)
        left, length = damped_update(newton, newton.damping), 0.0
        for variable in range(len(latent)):
            latent[variable] += update[variable]
            length += update[variable] ** 2
        if not length >= newton.tolerance**2:
            break
    return left
