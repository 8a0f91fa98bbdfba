"""The solver's own equations and time scheme, with no defect.

    r(z) = c(z) - advance(c(z_old))

c is the modes' coefficients, in which the norm is that over the whole mesh. `advance` crosses one
saved step in `substeps` stages (`romcore.solve.recurrence`). Each evaluates the equations once on
the sample, for the rates of c and the pressure (`romcore.solve.subflow`). This file has the
kernels, and `multistep_layout` the stepper that lays out what they read.
"""

from typing import Any, NamedTuple

from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.coarse import Coarse, multiply
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.loops import each
from romcore.manifold.decoder import Decoder, decode_tangents
from romcore.physics.equations.flow import Flow, Scheme
from romcore.physics.equations.residual import evaluate
from romcore.solve.steps import Steps
from romcore.solve.target import Target, measure, miss


class Reader(NamedTuple):
    matrix: Coarse  # from c to what the sample reads of one time level
    places: Ints  # in the flow's memory


class Tables(NamedTuple):
    remainder: Coarse  # from `Work.known` to N
    pressures: Coarse  # and to b
    jacobians: Coarse  # from `Work.pair` to the rest of the rates
    recurrence: Coarse
    corrector: Floats  # (2, rates)


class Work(NamedTuple):
    memory: Floats  # that the flow's arrays are views of
    outflow: Floats
    read_now: Floats
    read_before: Floats
    levels: Floats  # (2, modes): c now and one solver step before
    rates: Floats  # (2, rates): N, and the linear part
    advanced: Floats  # (2 * rates,)
    kept: Floats  # flat, and as the next two
    state: Floats  # (parts, rates), as `romcore.solve.recurrence` has it
    pair: Floats  # its first two rows, flat
    known: Floats  # all that the rates follow from; the next three are its parts
    sampled: Floats  # (sample, columns)
    products: Floats  # (1 + factors, modes): c's last change, and c times each factor
    slopes: Floats  # (inputs,): ds/dt


class Forcing(NamedTuple):
    inputs: Floats  # (1 + stages of all steps, 2, inputs): s now and one solver step before
    factors: Floats  # (1 + stages of all steps, factors)
    pressures: Floats  # (steps, modes), written


class Multistep(NamedTuple):
    scheme: Scheme
    flow: Flow
    now: Reader
    before: Reader
    columns: Ints  # of the outflow, that have an equation
    tables: Tables
    solver_step: float
    lag: float  # 1 if the explicit terms are a solver step old, else 0
    stages: int  # in a saved step
    encoder: Decoder
    target: Target
    work: Work
    rows: Floats
    fresh: bool  # `work.state` is yet to be filled
    forcing: Forcing


@kernel
def start(rule: Multistep, steps: Steps) -> None:
    """One state is all that is known, so N is taken as constant before it."""
    work, state = rule.work, rule.work.state
    if rule.fresh:
        measure(rule.target, steps.path[1], steps.path.shape[1], rule.rows[0])
        for mode in each(state.shape[1]):
            state[0, mode] = rule.rows[0, mode, 0]
        for _ in range(2):
            _evaluate(rule, 0)
            multiply(rule.tables.jacobians, work.pair, work.rates[1])
            for mode in each(state.shape[1]):
                state[1, mode] = rule.solver_step * (work.rates[0, mode] + work.rates[1, mode])
                state[2, mode] = work.rates[0, mode]


@kernel
def begin(rule: Multistep, steps: Steps, step: int) -> None:
    work, wanted, count = rule.work, rule.target.wanted, rule.work.state.shape[1]
    for stage in range(step * rule.stages, (step + 1) * rule.stages):
        multiply(rule.tables.recurrence, work.kept, work.advanced)
        for mode in each(count):
            work.state[1, mode] = 0.0
        for entry in each(len(work.pair)):
            work.pair[entry] += work.advanced[entry]
        _evaluate(rule, stage + 1)
        _take_in(work, rule.tables.corrector)
    multiply(rule.tables.pressures, work.known, rule.forcing.pressures[step])
    for mode in each(len(wanted)):
        wanted[mode] = work.levels[0, mode]
    for mode in each(count):
        wanted[mode] = work.state[0, mode]
    decode_tangents(rule.encoder, wanted, len(wanted))
    for variable in each(steps.path.shape[1]):
        steps.path[step + 2, variable] = rule.encoder.values[variable, 0]


@kernel
def linearise(rule: Multistep, latent: Floats) -> None:
    miss(rule.target, latent, rule.rows)


@kernel
def finish(rule: Multistep, steps: Steps, step: int) -> Any:
    """Move the state, and with it the one before, to the solution."""
    measure(rule.target, steps.path[step + 2], steps.path.shape[1], rule.rows[0])
    for mode in each(rule.work.state.shape[1]):
        rule.work.state[0, mode] = rule.rows[0, mode, 0]
    steps.evaluations[step] = rule.stages
    return 0.0


@kernel
def _evaluate(rule: Multistep, stage: int) -> None:
    """N at the state."""
    work = rule.work
    _set_levels(rule, stage)
    _read(rule.now, work.levels[0], work.read_now, work.memory)
    _read(rule.before, work.levels[1], work.read_before, work.memory)
    evaluate(rule.scheme, rule.flow, work.outflow)
    for cell in each(len(work.sampled)):
        for slot in range(len(rule.columns)):
            work.sampled[cell, slot] = work.outflow[cell, rule.columns[slot]]
    multiply(rule.tables.remainder, work.known, work.rates[0])


@formula
def _read(reader: Reader, level: Floats, values: Floats, memory: Floats) -> None:
    multiply(reader.matrix, level, values)
    for entry in each(len(values)):
        memory[reader.places[entry]] = values[entry]


@formula
def _take_in(work: Work, corrector: Floats) -> None:
    """Add the newest N to the differences, and correct the stage by how far it was foretold."""
    state = work.state
    for mode in each(state.shape[1]):
        first = work.rates[0, mode] - state[2, mode]
        second = first - state[3, mode]
        third = second - state[4, mode]
        state[0, mode] += corrector[0, mode] * third
        state[1, mode] += corrector[1, mode] * third
        state[2, mode], state[3, mode], state[4, mode] = work.rates[0, mode], first, second


@formula
def _set_levels(rule: Multistep, stage: int) -> None:
    work, forcing, count = rule.work, rule.forcing, rule.work.state.shape[1]
    for mode in each(count):
        work.levels[0, mode] = work.state[0, mode]
        work.products[0, mode] = rule.lag * work.state[1, mode]
    for entry in range(len(work.slopes)):
        change = forcing.inputs[stage, 0, entry] - forcing.inputs[stage, 1, entry]
        work.levels[0, count + entry] = forcing.inputs[stage, 0, entry]
        work.products[0, count + entry] = rule.lag * change
        work.slopes[entry] = change / rule.solver_step
    for mode in each(work.levels.shape[1]):
        work.levels[1, mode] = work.levels[0, mode] - work.products[0, mode]
    for row in range(1, len(work.products)):
        for mode in each(work.levels.shape[1]):
            work.products[row, mode] = forcing.factors[stage, row - 1] * work.levels[0, mode]
