"""One time step as a least-squares problem in the latent state z.

    r(z) = w B [ q(z) - q_old + dt (theta f(z) + (1 - theta) f_old) - defect ]

q is the conserved amounts, f their outflow, B the physics' balance of the equations about the
reference state, and w the weights of the sample's rows.
"""

from typing import NamedTuple

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.compiled import formula, kernel
from romcore.lanes import LANES, aligned_zeros, lane_sum, load, store
from romcore.manifold.decoder import TANGENTS, Decoder, decode_tangents
from romcore.mesh.vectors import Number
from romcore.physics.residual import Discretisation, Flow, evaluate
from romcore.physics.state import WIDTH, read, write
from romcore.physics.systems import balanced
from romcore.solve.lift import Lift, gather

# The tangents are exact and the residual is in float64, so a one-sided difference along them
# gives the Jacobian to about seven digits.
NUDGE = 1e-7


class Rows(NamedTuple):
    """How the sample's residuals become the rows of the least-squares problem."""

    equations: Ints
    weights: Floats  # (sample, 5)
    projector: Floats  # (modes, sample * equations) for the DEIM forms, else empty


class Workspace(NamedTuple):
    """With more than seven latent variables, the Jacobian takes several passes."""

    patterns: Floats  # (1, 4, 8): the nudge of each lane, its inverse, lane 0 alone, scratch
    amounts: Floats  # (passes, sample, 5, 8)
    outflow: Floats
    history: Floats  # (sample, 5): the terms of r that are known before the step
    terms: Floats  # (1, 5, 8), scratch
    sampled: Floats  # (passes, sample * equations, 8): r in lane 0, its derivatives in the others
    rows: Floats  # the same after the projector, or the same memory
    gram: Floats  # (passes * 8, passes, 8): rows^T rows


class System(NamedTuple):
    scheme: Discretisation
    flow: Flow
    decoder: Decoder
    lift: Lift
    rows: Rows
    work: Workspace
    time_step: float
    thetas: Floats  # (5,)


def allocate_workspace(rows: Rows, latent_size: int) -> Workspace:
    passes, sample = -(-latent_size // TANGENTS), len(rows.weights)
    first = np.arange(LANES) == 0
    sampled = aligned_zeros((passes, sample * len(rows.equations), LANES))
    projected = len(rows.projector)
    return Workspace(
        patterns=np.array([[~first * NUDGE, ~first / NUDGE, first, 0 * first]]),
        amounts=aligned_zeros((passes, sample, WIDTH, LANES)),
        outflow=aligned_zeros((passes, sample, WIDTH, LANES)),
        history=np.zeros((sample, WIDTH)),
        terms=aligned_zeros((1, WIDTH, LANES)),
        sampled=sampled,
        rows=aligned_zeros((passes, projected, LANES)) if projected else sampled,
        gram=aligned_zeros((passes * LANES, passes, LANES)),
    )


@formula
def place(variable: int) -> tuple[int, int]:
    """The pass and the lane that hold derivatives by a latent variable."""
    return variable // TANGENTS, 1 + variable % TANGENTS


@formula
def set_boundary(system: System, given: Floats) -> None:
    for face in range(len(given)):
        for component in range(WIDTH):
            store(system.flow.given, face, component, given[face, component])


@kernel
def linearise(system: System, latent: Floats) -> float:
    """Fill the workspace with r and its Jacobian at `latent`, and return |r|^2."""
    work, lift = system.work, system.lift
    nudge = load(work.patterns, 0, 0)
    for part in range(len(work.amounts)):
        decode_tangents(system.decoder, latent, part * TANGENTS)
        gather(lift, system.decoder.values, 1 + len(latent) - part * TANGENTS)
        for cell in range(len(lift.reference)):
            for slot, component in enumerate(lift.components):
                value = lift.reference[cell, component] + lift.disturbance[cell, slot, 0]
                nudged = value + nudge * load(lift.disturbance, cell, slot)
                store(system.flow.state, cell, component, nudged)
        evaluate(system.scheme, system.flow, work.amounts[part], work.outflow[part])
        _assemble(system, part)
        _project(system, part)
    multiply_out(work.rows, work.gram, len(latent))
    return work.gram[0, 0, 0]


@formula
def _assemble(system: System, part: int) -> None:
    work, rows = system.work, system.rows
    for cell in range(len(rows.weights)):
        terms = (
            _equation(system, part, cell, 0),
            _equation(system, part, cell, 1),
            _equation(system, part, cell, 2),
            _equation(system, part, cell, 3),
            _equation(system, part, cell, 4),
        )
        write(
            work.terms, 0, balanced(system.scheme.fluid, read(system.lift.reference, cell), terms)
        )
        for slot, equation in enumerate(rows.equations):
            row = rows.weights[cell, equation] * load(work.terms, 0, equation)
            store(work.sampled, part, cell * len(rows.equations) + slot, row)


@formula
def _equation(system: System, part: int, cell: int, equation: int) -> Number:
    """One residual in lane 0, and its derivatives in the other lanes."""
    work, implicit = system.work, system.time_step * system.thetas[equation]
    amounts, outflow = work.amounts[part], work.outflow[part]
    value = amounts[cell, equation, 0] + implicit * outflow[cell, equation, 0]
    nudged = load(amounts, cell, equation) + implicit * load(outflow, cell, equation)
    whole = value + work.history[cell, equation]
    return load(work.patterns, 0, 2) * whole + load(work.patterns, 0, 1) * (nudged - value)


@formula
def _project(system: System, part: int) -> None:
    work, projector = system.work, system.rows.projector
    for mode in range(len(projector)):
        total = 0.0
        for row in range(projector.shape[1]):
            total = total + projector[mode, row] * load(work.sampled, part, row)
        store(work.rows, part, mode, total)


@formula
def multiply_out(rows: Floats, gram: Floats, latent_size: int) -> None:
    for variable in range(-1, latent_size):
        part, lane = place(variable) if variable >= 0 else (0, 0)
        for other in range(part + 1):
            total = 0.0
            for row in range(rows.shape[1]):
                total = total + rows[part, row, lane] * load(rows, other, row)
            store(gram, part * LANES + lane, other, total)


@kernel
def remember(system: System, shift: Floats) -> None:
    """Make the last linearisation, moved by `shift` in z, the old state of the next step.

    Moving it along its own derivatives saves a second evaluation in every step.
    """
    work = system.work
    for part in range(len(work.amounts)):
        for lane in range(1, LANES):
            variable = part * TANGENTS + lane - 1
            work.patterns[0, 3, lane] = shift[variable] / NUDGE if variable < len(shift) else 0.0
        moves, amounts, outflow = load(work.patterns, 0, 3), work.amounts[part], work.outflow[part]
        for equation in range(WIDTH):
            explicit = system.time_step * (1.0 - system.thetas[equation])
            for cell in range(len(work.history)):
                value = explicit * outflow[cell, equation, 0] - amounts[cell, equation, 0]
                nudged = explicit * load(outflow, cell, equation) - load(amounts, cell, equation)
                so_far = work.history[cell, equation] if part else value
                work.history[cell, equation] = so_far + lane_sum(moves * (nudged - value))
