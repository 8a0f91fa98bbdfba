"""The solver's own equations and time scheme, with no defect.

    r(z) = c(z) - advance(c(z_old))

c is the modes' coefficients, in which the norm is that over the whole mesh. `advance` crosses one
saved step in `substeps` stages (`recurrence.py`). Each evaluates the equations once on
the sample, for the rates of c and the pressure (`romcore.reduction.residuals.sample_operator`).
"""

from typing import Any, NamedTuple

from romcore.kernels.arrays import Floats
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.ensembles import member, members
from romcore.kernels.loops import by_module, each, shifted
from romcore.kernels.quantised import Quantised, multiply
from romcore.reduction.manifold.decoder import Decoder, decode_tangents
from romcore.reduction.stepping.steps import Steps
from romcore.reduction.stepping.target import Target, deviation, measure

_sample = by_module("sample")


class Estimate(NamedTuple):
    gain: Quantised  # from the sample's outflow
    trend: Quantised  # from `Work.regressors`


class Tables(NamedTuple):
    remainder: Estimate  # of N
    pressures: Estimate  # of b
    jacobians: Quantised  # from `Work.pair` to the rest of the rates
    recurrence: Quantised
    corrector: Floats  # (2, rates)


class Work(NamedTuple):
    both: Floats  # flat, and as the next
    levels: Floats  # (2, modes): c now and one solver step before
    remainder: Floats  # (rates,): N
    pressures: Floats  # (modes,): b
    linear: Floats  # (modes,): the part of either that is linear in the coefficients
    advanced: Floats  # the recurrence's product
    kept: Floats  # flat, and as the next two
    state: Floats  # (parts, rates), as `romcore.roms.incompressible.recurrence` has it
    pair: Floats  # its first two rows, flat
    outflow: Floats  # flat, and as the next
    sampled: Floats  # (sample, solved components)
    regressors: Floats  # flat, and as the next two
    products: Floats  # (1 + factors, modes): c's last change, and c times each factor
    slopes: Floats  # (inputs,): ds/dt


class Forcing(NamedTuple):
    # (1 + stages of all steps, 4, inputs): s, its change in the last solver step, and ds/dt over
    # that step and over a stage. The last sums to the whole change of s, however sudden.
    inputs: Floats
    factors: Floats  # (1 + stages of all steps, factors)
    pressures: Floats  # (steps, modes), written


class Multistep(NamedTuple):
    terms: Any  # of `stencils.py` or `tabulated.py`
    tables: Tables
    solver_step: float
    lag: float  # 1 if the explicit terms are a solver step old, else 0
    retained: float
    stages: int  # in a saved step
    encoder: Decoder
    target: Target
    work: Work
    rows: Floats
    fresh: bool  # `work.state` is yet to be filled
    forcing: Forcing


@kernel
def start(rules: Multistep, steps: Steps) -> None:
    """One state is all that is known, so N is taken as constant before it."""
    if not member(rules, 0).fresh:
        return
    for number, rule in enumerate(members(rules)):
        path = member(steps, number).path
        measure(rule.target, path[1], path.shape[1], rule.rows[0])
        for mode in each(rule.work.state.shape[1]):
            rule.work.state[0, mode] += rule.rows[0, mode, 0]
    for _ in range(2):
        _evaluate(rules, 0)
        multiply(rules.tables.jacobians, rules.work.pair, rules.work.linear)
        for rule in members(rules):
            work = rule.work
            for mode in each(work.state.shape[1]):
                work.state[1, mode] = rule.solver_step * (work.remainder[mode] + work.linear[mode])
                work.state[2, mode] = work.remainder[mode]


@kernel
def begin(rules: Multistep, steps: Steps, step: int) -> None:
    stages = member(rules, 0).stages
    for stage in range(step * stages, (step + 1) * stages):
        multiply(rules.tables.recurrence, rules.work.kept, rules.work.advanced)
        for work in members(rules.work):
            count = work.state.shape[1]
            for mode in each(count):
                work.state[0, mode] += work.advanced[mode]
                work.state[1, mode] = work.advanced[shifted(mode, len(work.advanced) - count)]
        _evaluate(rules, stage + 1)
        for rule in members(rules):
            _take_in(rule.work, rule.tables.corrector)
    for rule in members(rules):
        for entry in range(len(rule.work.slopes)):
            rule.work.slopes[entry] = rule.forcing.inputs[(step + 1) * stages, 2, entry]
    _estimate(rules.tables.pressures, rules.work, rules.work.pressures)
    for number, rule in enumerate(members(rules)):
        _aim(rule, member(steps, number), step)


@formula
def _aim(rule: Multistep, steps: Steps, step: int) -> None:
    work, wanted = rule.work, rule.target.wanted
    for mode in each(len(wanted)):
        rule.forcing.pressures[step, mode] = work.pressures[mode]
        wanted[mode] = work.levels[0, mode]
    for mode in each(work.state.shape[1]):
        wanted[mode] = work.state[0, mode]
    decode_tangents(rule.encoder, wanted, len(wanted))
    for variable in each(steps.path.shape[1]):
        steps.path[step + 2, variable] = rule.encoder.values[variable, 0]


@kernel
def linearise(rule: Multistep, latent: Floats) -> None:
    deviation(rule.target, latent, rule.rows)


@kernel
def finish(rule: Multistep, steps: Steps, step: int) -> Any:
    """Move the state, and with it the one before, towards the solution."""
    measure(rule.target, steps.path[step + 2], steps.path.shape[1], rule.rows[0])
    for mode in each(rule.work.state.shape[1]):
        beyond = rule.work.state[0, mode] - rule.rows[0, mode, 0]
        rule.work.state[0, mode] = rule.rows[0, mode, 0] + rule.retained * beyond
    steps.evaluations[step] = rule.stages
    return 0.0


@kernel
def _evaluate(rules: Multistep, stage: int) -> None:
    """N at the state."""
    for rule in members(rules):
        _set_levels(rule, stage)
    _sample(rules.terms, rules.work.both, rules.work.sampled)
    _estimate(rules.tables.remainder, rules.work, rules.work.remainder)


@formula
def _estimate(estimate: Estimate, work: Work, found: Floats) -> None:
    """Each is an ensemble."""
    multiply(estimate.gain, work.outflow, found)
    multiply(estimate.trend, work.regressors, work.linear)
    for number, own in enumerate(members(found)):
        linear = member(work.linear, number)
        for entry in each(len(own)):
            own[entry] += linear[entry]


@formula
def _take_in(work: Work, corrector: Floats) -> None:
    """Add the newest N to the differences, and correct the stage by how far it was predicted."""
    state = work.state
    for mode in each(state.shape[1]):
        first = work.remainder[mode] - state[2, mode]
        second = first - state[3, mode]
        third = second - state[4, mode]
        state[0, mode] += corrector[0, mode] * third
        state[1, mode] += corrector[1, mode] * third
        state[2, mode], state[3, mode], state[4, mode] = work.remainder[mode], first, second


@formula
def _set_levels(rule: Multistep, stage: int) -> None:
    work, forcing, count = rule.work, rule.forcing, rule.work.state.shape[1]
    for mode in each(count):
        work.levels[0, mode] = work.state[0, mode]
        work.products[0, mode] = rule.lag * work.state[1, mode]
    for entry in range(len(work.slopes)):
        work.levels[0, count + entry] = forcing.inputs[stage, 0, entry]
        work.products[0, count + entry] = rule.lag * forcing.inputs[stage, 1, entry]
        work.slopes[entry] = forcing.inputs[stage, 3, entry]
    for mode in each(work.levels.shape[1]):
        work.levels[1, mode] = work.levels[0, mode] - work.products[0, mode]
    for row in range(1, len(work.products)):
        for mode in each(work.levels.shape[1]):
            work.products[row, mode] = forcing.factors[stage, row - 1] * work.levels[0, mode]
