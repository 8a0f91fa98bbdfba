"""The solver's own equations and time scheme, with no defect.

    r(z) = c(z) - advance(c(z_old))

c is the modes' coefficients, in which the norm is that over the whole mesh. `advance` crosses one
saved step in `substeps` stages (`recurrence.py`). Each evaluates the equations once on
the sample, for the rates of c and the pressure (`romcore.reduction.residuals.sample_operator`).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from romcore.fv.equations.memory import Reading, lay_out
from romcore.fv.equations.residual import evaluate
from romcore.fv.terms.flow import Flow, Scheme
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import aligned_zeros
from romcore.kernels.loops import each
from romcore.kernels.panels import pack
from romcore.kernels.quantised import Quantised, multiply, quantise, whole
from romcore.parameters.laws import Blend
from romcore.reduction.manifold.decoder import Decoder, compile_decoder, decode_tangents
from romcore.reduction.residuals.sample_operator import SampleOperator
from romcore.reduction.sampling.sample import Weighting
from romcore.reduction.stepping.stepper import Course, Rollout, Setting, Stepper, substep_places
from romcore.reduction.stepping.steps import Steps, make_steps
from romcore.reduction.stepping.target import Target, allocate_rows, deviation, measure
from romcore.roms.incompressible.operators import Dynamics, pressure_regressors
from romcore.roms.incompressible.recurrence import PARTS, recurrence

# Of the modes. On the weakest, which turn fastest, the corrector would be unstable.
_CORRECTED = 0.6
# Rounding the strongest modes to 16 bits acts as a steady force, which shifts a wake's frequency.
_STRONGEST = 15
_JUMP = 0.02  # of an input: beyond the manifold's own error, so a restart has changed its value


class Reader(NamedTuple):
    matrix: Quantised  # from c to a part of what the sample reads
    level: int  # 0 now, 1 a solver step before
    places: Ints  # in the flow's memory


class Tables(NamedTuple):
    remainder: Quantised  # from `Work.known` to N
    pressures: Quantised  # and to b
    jacobians: Quantised  # from `Work.pair` to the rest of the rates
    recurrence: Quantised
    corrector: Floats  # (2, rates)


class Work(NamedTuple):
    memory: Floats  # that the flow's arrays are views of
    outflow: Floats
    read: tuple[Floats, ...]  # one for each reader
    levels: Floats  # (2, modes): c now and one solver step before
    rates: Floats  # (2, rates): N, and the linear part
    advanced: Floats  # (2 * rates,)
    kept: Floats  # flat, and as the next two
    state: Floats  # (parts, rates), as `romcore.roms.incompressible.recurrence` has it
    pair: Floats  # its first two rows, flat
    known: Floats  # all that the rates follow from; the next three are its parts
    sampled: Floats  # (sample, columns)
    products: Floats  # (1 + factors, modes): c's last change, and c times each factor
    slopes: Floats  # (inputs,): ds/dt


class Forcing(NamedTuple):
    # (1 + stages of all steps, 4, inputs): s, its change in the last solver step, and ds/dt over
    # that step and over a stage. The last sums to the whole change of s, however sudden.
    inputs: Floats
    factors: Floats  # (1 + stages of all steps, factors)
    pressures: Floats  # (steps, modes), written


class Multistep(NamedTuple):
    scheme: Scheme
    flow: Flow
    readers: tuple[Reader, ...]
    columns: Ints  # of the outflow, that have an equation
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
def start(rule: Multistep, steps: Steps) -> None:
    """One state is all that is known, so N is taken as constant before it."""
    work, state = rule.work, rule.work.state
    if rule.fresh:
        measure(rule.target, steps.path[1], steps.path.shape[1], rule.rows[0])
        for mode in each(state.shape[1]):
            state[0, mode] += rule.rows[0, mode, 0]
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
    for entry in range(len(work.slopes)):
        work.slopes[entry] = rule.forcing.inputs[(step + 1) * rule.stages, 2, entry]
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
def _evaluate(rule: Multistep, stage: int) -> None:
    """N at the state."""
    work = rule.work
    _set_levels(rule, stage)
    for number, reader in enumerate(rule.readers):
        _read(reader, work.levels[reader.level], work.read[number], work.memory)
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
    """Add the newest N to the differences, and correct the stage by how far it was predicted."""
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
        work.levels[0, count + entry] = forcing.inputs[stage, 0, entry]
        work.products[0, count + entry] = rule.lag * forcing.inputs[stage, 1, entry]
        work.slopes[entry] = forcing.inputs[stage, 3, entry]
    for mode in each(work.levels.shape[1]):
        work.levels[1, mode] = work.levels[0, mode] - work.products[0, mode]
    for row in range(1, len(work.products)):
        for mode in each(work.levels.shape[1]):
            work.products[row, mode] = forcing.factors[stage, row - 1] * work.levels[0, mode]


class Gains(NamedTuple):
    """(da/dt, b) = sampled @ f + trend @ (c - c_before, c times each factor) + pull @ ds/dt"""

    sampled: Floats
    trend: Floats  # (1 + factors, rates and pressures, modes)
    lifting: Floats


class Placed(NamedTuple):
    operator: SampleOperator
    sample: Weighting
    readers: tuple[Reader, ...]
    gains: Gains


class MultistepStepper(Stepper):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._dynamics: Dynamics = setting.rom.operators
        self._metric = pack(self.manifold.readout)
        self._encoder = compile_decoder(self.manifold.encoder, self._dynamics.n_modes)
        self.per_saved_step, self.guesses_exactly = 1, setting.linear
        # Tuning chose the substeps for the runs, and a faster flow may need more.
        tuned = setting.model.defaults | (setting.model.linear_defaults if setting.linear else {})
        self.refines = (
            "substeps" in setting.model.defaults and tuned["substeps"] == setting.substeps
        )

    def place(self, sample: Weighting) -> Placed:
        model = self.setting.model
        operator = SampleOperator(model, self.setting.rom, sample.cells, len(self._dynamics.inputs))
        rates, modes = self._dynamics.n_rates, self._dynamics.n_modes
        finer = [*range(min(_STRONGEST, rates)), *range(rates, modes)]
        levels = enumerate((operator.now, operator.before))
        readers = tuple(own for level, r in levels for own in self._readers(r, level, finer))
        gains = self._gains(operator, sample, model.training_blend(0))
        return Placed(operator, sample, readers, gains)

    def _readers(self, reading: Reading, level: int, finer: list[int]) -> Iterator[Reader]:
        """One for each basis, since its modes are zero in the rows of the other."""
        problem, rom, rates = self.setting.model.problem, self.setting.rom, self._dynamics.n_rates
        turbulent = np.zeros(self._dynamics.n_modes, bool)
        for name in problem.turbulent_fields[:1]:
            turbulent[:rates] = rom.modes[:64, problem.slots(name)[0], :rates].any(axis=0)
        is_own = reading.values[:, turbulent].any(axis=1)
        bases = [(~is_own, ~turbulent), (is_own, turbulent | (np.arange(len(turbulent)) >= rates))]
        for rows, used in bases[: 1 + turbulent.any()]:
            columns = np.flatnonzero(used)
            matrix = quantise(
                reading.values[rows][:, columns], np.flatnonzero(np.isin(columns, finer)).tolist()
            )
            yield Reader(
                matrix._replace(sources=columns[matrix.sources]), level, reading.places[rows]
            )

    def _gains(self, operator: SampleOperator, sample: Weighting, blend: Blend) -> Gains:
        dynamics = self._dynamics
        if sample.kriged:
            estimator, lifting = dynamics.estimator(linear=self.setting.linear), dynamics.lifting
            sampled = estimator.gain(len(sample.cells))
            trend = estimator.drift(sampled)
        else:
            sampled, lifting = operator.balance(blend, sample.factors)
            trend = np.zeros((len(lifting), dynamics.n_modes))
        by_term = np.moveaxis(trend.reshape(len(lifting), -1, dynamics.n_modes), 1, 0)
        by_term = np.pad(
            by_term, [(0, 1 + dynamics.factors.shape[1] - len(by_term)), (0, 0), (0, 0)]
        )
        return Gains(*(part.astype(np.float32) for part in (sampled, by_term, lifting)))

    def lay_out(self, placed: Placed, rollout: Rollout) -> tuple[Multistep, Steps]:
        problem, course = self.setting.model.problem, rollout.course
        rule = (
            rollout.previous._replace(fresh=False)
            if rollout.previous
            else self._rule(placed, course, self.setting.substeps * (1 + rollout.refined))
        )
        places = substep_places(rollout.start, rollout.end, rule.stages)
        interval, half = problem.clock.at(course.blend)[1], 0.5 / rule.stages
        now, before = (
            self._inputs(course, places - lag / interval) for lag in (0, rule.solver_step)
        )
        around = self._inputs(course, np.append(places - half, places[-1] + half))
        slopes = (now - before) / rule.solver_step, np.diff(around, axis=0) * rule.stages / interval
        factors = np.ascontiguousarray(self._dynamics.factors_at(problem, course.blend, now))
        pressures = np.zeros((rollout.end - rollout.start, self._dynamics.n_modes), np.float32)
        forcing = Forcing(np.stack([now, now - before, *slopes], axis=1), factors, pressures)
        recent, rates = rollout.recent[:, : self.manifold.latent_size], self._dynamics.n_rates
        if rule.fresh:
            jump = now[0] - self.manifold.decode(recent[1:])[0, rates:]
            rule.work.state[0] = self._dynamics.lifting[:rates] @ (jump * (np.abs(jump) > _JUMP))
        return rule._replace(forcing=forcing), make_steps(recent, len(pressures), self.bound)

    def states(self, rule: Multistep, steps: Steps) -> Floats:
        latent, pressures = steps.path[2:], rule.forcing.pressures
        correction = self._dynamics.correction(linear=self.setting.linear)
        if correction is not None:
            factors = rule.forcing.factors[rule.stages :: rule.stages]
            known = pressure_regressors(self.manifold.decode(latent), pressures, factors)
            pressures = pressures + known @ correction
        return np.hstack([latent, pressures])

    def _inputs(self, course: Course, places: Floats) -> Floats:
        problem = self.setting.model.problem
        return self._dynamics.inputs_at(problem, course.blend_at(places), len(places))

    def _rule(self, placed: Placed, course: Course, stages: int) -> Multistep:
        problem, blend = self.setting.model.problem, course.blend
        _, interval, solver_step = problem.clock.at(blend)
        count = max(1, round(interval / stages / solver_step))
        step = float(interval / stages / count)
        tables = self._tables(placed, course, step, count)
        work = self._allocate(placed, len(tables.remainder.columns))
        wanted = aligned_zeros((self._dynamics.n_modes,), np.float32)
        return Multistep(
            placed.operator.scheme(blend),
            lay_out(work.memory, problem, placed.operator.submesh),
            placed.readers,
            np.array(problem.solved),
            tables,
            step,
            float(problem.schemes["U"].lagged),
            0.0 if self.setting.linear else float(self._dynamics.retained),
            stages,
            self._encoder.for_one_solve(),
            Target(self.decoder.for_one_solve(), self._metric, wanted),
            work,
            allocate_rows(self._metric, self.manifold.latent_size),
            True,
            Forcing(*[np.empty(0)] * 3),
        )

    def _tables(self, placed: Placed, course: Course, step: float, count: int) -> Tables:
        """J and K are taken at the mean of the inputs over the training runs' duration."""
        problem, dynamics, gains = self.setting.model.problem, self._dynamics, placed.gains
        rates, schemes = dynamics.n_rates, problem.schemes["U"]
        if not placed.sample.kriged and problem.points.kind != "constant":
            gains = self._gains(placed.operator, placed.sample, course.blend)
        inputs = self._inputs(course, np.linspace(0, problem.n_steps - 1, 33))
        factors = dynamics.factors_at(problem, course.blend, inputs).mean(axis=0).astype("f4")
        now, before = np.tensordot(factors, dynamics.jacobians, axes=1)
        now, before = (now, before) if schemes.lagged else (now + before, 0 * before)

        trend = gains.trend.copy()
        if not course.varies:  # all factors fold into the first, which is 1
            trend = np.array([trend[0], np.tensordot(factors, trend[1:], axes=1)])
        trend[0, :rates, :rates] += before
        trend[1, :rates, :rates] -= now + before
        known = np.hstack([gains.sampled, *trend, gains.lifting])
        stage = recurrence(schemes, np.array([now, before]), step, count)
        taper = np.clip(2 - 2 * np.arange(rates) / (_CORRECTED * rates), 0, 1)
        return Tables(
            whole(known[:rates]),
            whole(known[rates:]),
            whole(np.hstack([now + before, -before])),
            quantise(
                stage.matrix[:, : (2 + dynamics.order) * rates], range(min(_STRONGEST, rates))
            ),
            np.outer(stage.corrector, taper * (dynamics.order == 3)),
        )

    def _allocate(self, placed: Placed, known_size: int) -> Work:
        submesh, problem = placed.operator.submesh, self.setting.model.problem
        rates, modes = self._dynamics.n_rates, self._dynamics.n_modes

        def single(*shape: int) -> Floats:
            return aligned_zeros(shape, np.float32)

        kept, known = single(PARTS * rates), single(known_size)
        ends = [submesh.n_sample * len(problem.solved), known_size - (modes - rates)]
        sampled, products, slopes = np.split(known, ends)
        return Work(
            aligned_zeros((placed.operator.size,)),
            aligned_zeros((submesh.n_sample, problem.width)),
            tuple(single(len(reader.places)) for reader in placed.readers),
            single(2, modes),
            single(2, rates),
            single(2 * rates),
            kept,
            kept.reshape(-1, rates),
            kept[: 2 * rates],
            known,
            sampled.reshape(submesh.n_sample, -1),
            products.reshape(-1, modes),
            slopes,
        )
