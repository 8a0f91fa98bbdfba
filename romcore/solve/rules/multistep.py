"""The solver's own equations and time scheme, with no defect.

    r(z) = c(z) - advance(c(z_old))

c is the modes' coefficients, in which the norm is that over the whole mesh. `advance` crosses one
saved step in `substeps` stages (`romcore.solve.recurrence`). Each evaluates the equations once on
the sample, for the rates of c and the pressure (`romcore.solve.subflow`).
"""

from typing import Any, NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.coarse import Coarse, multiply, whole
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.lanes import aligned_zeros
from romcore.kernels.loops import each
from romcore.kernels.panels import pack
from romcore.manifold.decoder import Decoder, compile_decoder, decode_tangents
from romcore.parameters.laws import Blend
from romcore.physics.equations.flow import Flow, Scheme
from romcore.physics.equations.memory import lay_out
from romcore.physics.equations.residual import evaluate
from romcore.sampling.sample import Weighting
from romcore.solve.recurrence import KEPT, recurrence
from romcore.solve.stepper import Course, Leg, Setting, Stepper, substep_places
from romcore.solve.steps import Steps, make_steps
from romcore.solve.subflow import Subflow
from romcore.solve.target import Target, allocate_rows, measure, miss


class Tables(NamedTuple):
    now: Coarse  # from c to what the sample reads of the new level
    now_places: Ints
    before: Coarse
    before_places: Ints
    columns: Ints  # of the outflow, that have an equation
    rates: Coarse  # from `Work.known` to da/dt
    pressures: Coarse  # and to b


class Work(NamedTuple):
    memory: Floats  # that the flow's arrays are views of
    outflow: Floats
    read_now: Floats
    read_before: Floats
    levels: Floats  # (2, modes): c now and one solver step before
    rates: Floats  # (2, rates): F and its linear part
    advanced: Floats  # (2 * rates,)
    kept: Floats  # flat, and as the next three
    state: Floats  # (2 + KEPT, rates): a, a one solver step before, and the last values of N
    pair: Floats  # its first two rows, flat
    known: Floats  # all that the rates follow from; the next three are its parts
    sampled: Floats  # (sample, columns)
    products: Floats  # (1 + factors or 0, modes): c's last change, and c times each factor
    slopes: Floats  # (inputs,): ds/dt


class Forcing(NamedTuple):
    inputs: Floats  # (1 + stages of all steps, 2, inputs): s now and one solver step before
    factors: Floats  # (1 + stages of all steps, factors)
    pressures: Floats  # (steps, modes), written


class Multistep(NamedTuple):
    scheme: Scheme
    flow: Flow
    tables: Tables
    jacobians: Coarse  # from `Work.pair`
    recurrence: Coarse
    solver_step: float
    lagged: bool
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
    state = rule.work.state
    if rule.fresh:
        measure(rule.target, steps.path[1], steps.path.shape[1], rule.rows[0])
        for mode in each(state.shape[1]):
            state[0, mode] = state[1, mode] = rule.rows[0, mode, 0]
        for _ in range(2):
            _evaluate(rule, 0)
            for mode in each(state.shape[1]):
                state[1, mode] = state[0, mode] - rule.solver_step * rule.work.rates[0, mode]
                state[3, mode] = state[4, mode] = state[2, mode]


@kernel
def begin(rule: Multistep, steps: Steps, step: int) -> None:
    work, wanted = rule.work, rule.target.wanted
    for stage in range(step * rule.stages, (step + 1) * rule.stages):
        multiply(rule.recurrence, work.kept, work.advanced)
        for entry in each(len(work.pair)):
            work.pair[entry] = work.advanced[entry]
        for mode in each(work.state.shape[1]):
            work.state[4, mode] = work.state[3, mode]
            work.state[3, mode] = work.state[2, mode]
        _evaluate(rule, stage + 1)
    multiply(rule.tables.pressures, work.known, rule.forcing.pressures[step])
    for mode in each(len(wanted)):
        wanted[mode] = work.levels[0, mode]
    decode_tangents(rule.encoder, wanted, len(wanted))
    for variable in each(steps.path.shape[1]):
        steps.path[step + 2, variable] = rule.encoder.values[variable, 0]


@kernel
def linearise(rule: Multistep, latent: Floats) -> None:
    miss(rule.target, latent, rule.rows)


@kernel
def finish(rule: Multistep, steps: Steps, step: int) -> Any:
    """Move the state, and with it the one before, to the solution."""
    state = rule.work.state
    measure(rule.target, steps.path[step + 2], steps.path.shape[1], rule.rows[0])
    for mode in each(state.shape[1]):
        state[1, mode] += rule.rows[0, mode, 0] - state[0, mode]
        state[0, mode] = rule.rows[0, mode, 0]
    steps.evaluations[step] = rule.stages
    return 0.0


@kernel
def _evaluate(rule: Multistep, stage: int) -> None:
    """The rates at the state, and from them the newest N."""
    tables, work = rule.tables, rule.work
    _set_levels(rule, stage)
    multiply(tables.now, work.levels[0], work.read_now)
    multiply(tables.before, work.levels[1], work.read_before)
    for entry in each(len(work.read_now)):
        work.memory[tables.now_places[entry]] = work.read_now[entry]
    for entry in each(len(work.read_before)):
        work.memory[tables.before_places[entry]] = work.read_before[entry]
    evaluate(rule.scheme, rule.flow, work.outflow)
    for cell in each(len(work.sampled)):
        for slot in range(len(tables.columns)):
            work.sampled[cell, slot] = work.outflow[cell, tables.columns[slot]]
    multiply(tables.rates, work.known, work.rates[0])
    multiply(rule.jacobians, work.pair, work.rates[1])
    for mode in each(work.state.shape[1]):
        work.state[2, mode] = work.rates[0, mode] - work.rates[1, mode]


@formula
def _set_levels(rule: Multistep, stage: int) -> None:
    work, forcing, count = rule.work, rule.forcing, rule.work.state.shape[1]
    for level in range(2):
        source = level if rule.lagged else 0
        for mode in each(count):
            work.levels[level, mode] = work.state[source, mode]
        for entry in range(len(work.slopes)):
            work.levels[level, count + entry] = forcing.inputs[stage, source, entry]
    for entry in range(len(work.slopes)):
        change = forcing.inputs[stage, 0, entry] - forcing.inputs[stage, 1, entry]
        work.slopes[entry] = change / rule.solver_step
    for row in range(len(work.products)):
        for mode in each(work.levels.shape[1]):
            if row:
                work.products[row, mode] = forcing.factors[stage, row - 1] * work.levels[0, mode]
            else:
                work.products[row, mode] = work.levels[0, mode] - work.levels[1, mode]


class Placed(NamedTuple):
    subflow: Subflow
    sample: Weighting
    tables: Tables


class MultistepStepper(Stepper):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert setting.chart.dynamics is not None
        self._dynamics, self._metric = setting.chart.dynamics, pack(self.manifold.readout)
        self._encoder = compile_decoder(self.manifold.encoder, self._dynamics.n_modes)
        self.per_saved_step, self.guesses_exactly = 1, setting.linear

    def place(self, sample: Weighting) -> Placed:
        model = self.setting.model
        subflow = Subflow(model, self.setting.chart, sample.cells)
        now, before = subflow.now, subflow.before
        tables = Tables(
            _compact(now.values),
            now.places,
            _compact(before.values),
            before.places,
            np.array(model.problem.solved),
            *self._gains(subflow, sample, model.training_blend(0)),
        )
        return Placed(subflow, sample, tables)

    def _gains(self, subflow: Subflow, sample: Weighting, blend: Blend) -> tuple[Coarse, Coarse]:
        if sample.kriged:
            estimator = self._dynamics.estimator(linear=self.setting.linear)
            gain = np.hstack([estimator.gain(len(sample.cells)), self._dynamics.pull])
        else:
            gain = np.hstack(subflow.balance(blend, sample.factors))
        return whole(gain[: self._dynamics.n_rates]), whole(gain[self._dynamics.n_rates :])

    def lay_out(self, placed: Placed, leg: Leg) -> tuple[Multistep, Steps]:
        problem, course = self.setting.model.problem, leg.course
        rule = leg.previous._replace(fresh=False) if leg.previous else self._rule(placed, course)
        places = substep_places(leg.start, leg.end, rule.stages)
        lag = rule.solver_step / problem.clock.at(course.blend)[1]
        inputs = [
            self._dynamics.inputs_at(problem, course.blend_at(places - back), len(places))
            for back in (0.0, lag)
        ]
        factors = self._dynamics.factors_at(problem, course.blend, inputs[0])
        pressures = np.zeros((leg.end - leg.start, self._dynamics.n_modes), np.float32)
        forcing = Forcing(np.stack(inputs, axis=1), np.ascontiguousarray(factors), pressures)
        recent = leg.recent[:, : self.manifold.latent_size]
        return rule._replace(forcing=forcing), make_steps(recent, len(pressures), self.bound)

    def states(self, rule: Multistep, steps: Steps) -> Floats:
        return np.hstack([steps.path[2:], rule.forcing.pressures])

    def _rule(self, placed: Placed, course: Course) -> Multistep:
        problem, stages, blend = self.setting.model.problem, self.setting.substeps, course.blend
        subflow, tables, schemes = placed.subflow, placed.tables, problem.schemes["U"]
        if not placed.sample.kriged and problem.points.kind != "constant":
            rates, pressures = self._gains(subflow, placed.sample, blend)
            tables = tables._replace(rates=rates, pressures=pressures)
        _, interval, solver_step = problem.clock.at(blend)
        count = max(1, round(interval / stages / solver_step))
        step = float(min(solver_step, interval / stages))
        jacobians = self._jacobians(course)
        work = self._allocate(placed)
        wanted = aligned_zeros((self._dynamics.n_modes,), np.float32)
        return Multistep(
            subflow.scheme(blend),
            lay_out(work.memory, subflow.submesh, problem.width),
            tables,
            whole(np.hstack([*jacobians])),
            whole(recurrence(schemes, jacobians, interval / stages / count, count)),
            step,
            schemes.lagged,
            stages,
            self._encoder.for_one_solve(),
            Target(self.decoder.for_one_solve(), self._metric, wanted),
            work,
            allocate_rows(self._metric, self.manifold.latent_size),
            True,
            Forcing(*[np.empty(0)] * 3),
        )

    def _jacobians(self, course: Course) -> Floats:
        """J and K, at the mean of the inputs over the training runs' duration."""
        problem, dynamics = self.setting.model.problem, self._dynamics
        places = np.linspace(0, problem.n_steps - 1, 33)
        inputs = dynamics.inputs_at(problem, course.blend_at(places), len(places))
        factors = dynamics.factors_at(problem, course.blend, inputs).mean(axis=0)
        now, before = np.tensordot(factors.astype(np.float32), dynamics.jacobians, axes=1)
        return np.array([now, before] if problem.schemes["U"].lagged else [now + before, 0 * now])

    def _allocate(self, placed: Placed) -> Work:
        tables, submesh, problem = placed.tables, placed.subflow.submesh, self.setting.model.problem
        rates, modes = self._dynamics.n_rates, self._dynamics.n_modes

        def single(*shape: int) -> Floats:
            return aligned_zeros(shape, np.float32)

        kept, known = single((2 + KEPT) * rates), single(len(tables.rates.columns))
        ends = [submesh.n_sample * len(tables.columns), len(known) - (modes - rates)]
        sampled, products, slopes = np.split(known, ends)
        return Work(
            aligned_zeros((placed.subflow.size,)),
            aligned_zeros((submesh.n_sample, problem.width)),
            single(len(tables.now_places)),
            single(len(tables.before_places)),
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


def _compact(values: Floats) -> Coarse:
    return whole(values)
