"""Setting up the `multistep` rule: once for a sample, and then for each solve."""

from typing import NamedTuple

import numpy as np

from romcore.fv.mesh.polymesh import positions
from romcore.kernels.arrays import Floats
from romcore.kernels.lanes import aligned_zeros
from romcore.kernels.panels import pack
from romcore.kernels.quantised import Quantised, quantise, rounded
from romcore.parameters.laws import Blend
from romcore.reduction.manifold.decoder import compile_decoder
from romcore.reduction.residuals.balance import gain_on, normal_matrix, solve_balance
from romcore.reduction.residuals.sample_operator import SampleOperator
from romcore.reduction.sampling.sample import Weighting
from romcore.reduction.stepping.stepper import (
    ENSEMBLE,
    Course,
    Rollout,
    Setting,
    Stepper,
    substep_places,
)
from romcore.reduction.stepping.steps import Steps, make_steps
from romcore.reduction.stepping.target import Target, allocate_rows
from romcore.roms.incompressible.multistep import Estimate, Forcing, Multistep, Tables, Work
from romcore.roms.incompressible.operators import Dynamics, pressure_regressors
from romcore.roms.incompressible.recurrence import PARTS, recurrence
from romcore.roms.incompressible.stencils import StencilTerms
from romcore.roms.incompressible.tabulated import FaceTables, TabulatedTerms

# Of the modes. On the weakest, which turn fastest, the corrector would be unstable.
_CORRECTED = 0.6
_JUMP = 0.02  # of an input: beyond the manifold's own error, so a restart has changed its value


class Gains(NamedTuple):
    """(da/dt, b) = sampled @ f + trend @ (c - c_before, c times each factor) + lifting @ ds/dt"""

    sampled: list[Quantised]  # the rates' rows, and the pressures'
    trend: Floats  # (1 + factors, rates and pressures, modes)
    lifting: Floats


class Placed(NamedTuple):
    operator: SampleOperator
    sample: Weighting
    terms: StencilTerms | TabulatedTerms
    gains: Gains


class MultistepStepper(Stepper):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._dynamics: Dynamics = setting.rom.operators
        self._metric = pack(self.manifold.readout)
        self._encoder = compile_decoder(self.manifold.encoder, self._dynamics.n_modes)
        self.per_saved_step, self.guesses_exactly = 1, setting.linear
        self.solves_at_once = ENSEMBLE
        # Tuning chose the substeps for the runs, and a faster flow may need more.
        tuned = setting.model.defaults | (setting.model.linear_defaults if setting.linear else {})
        self.refines = (
            "substeps" in setting.model.defaults and tuned["substeps"] == setting.substeps
        )

    def place(self, sample: Weighting) -> Placed:
        model, rom = self.setting.model, self.setting.rom
        operator = SampleOperator(model, rom, sample.cells, len(self._dynamics.inputs))
        gains = self._gains(operator, sample, model.training_blend(0))
        faces = self._dynamics.estimator(linear=self.setting.linear).faces
        if not sample.kriged or faces is None:
            return Placed(operator, sample, StencilTerms(model, rom, operator), gains)
        tables = FaceTables.of(model, rom, operator)
        terms = TabulatedTerms(
            rom, tables.only(positions(tables.faces, faces[: len(sample.cells)]))
        )
        return Placed(operator, sample, terms, gains)

    def _gains(self, operator: SampleOperator, sample: Weighting, blend: Blend) -> Gains:
        """Kriging's trend goes with the rounded gain, so rounding touches only what it misses."""
        dynamics = self._dynamics
        if sample.kriged:
            estimator, lifting = dynamics.estimator(linear=self.setting.linear), dynamics.lifting
            parts = np.split(estimator.gain(len(sample.cells)), [dynamics.n_rates])
            sampled = list(map(quantise, parts))
            trend = estimator.drift(np.vstack(list(map(rounded, sampled))))
        else:
            normal = normal_matrix(operator, sample.factors, blend)
            inverse, lifting = solve_balance(normal, dynamics.n_modes, dynamics.n_rates)
            gain = gain_on(operator, sample.factors, blend, inverse)
            parts = np.split(gain, [dynamics.n_rates])
            sampled = [quantise(part, range(gain.shape[1])) for part in parts]
            trend = np.zeros((len(lifting), dynamics.n_modes))
        by_term = np.moveaxis(trend.reshape(len(lifting), -1, dynamics.n_modes), 1, 0)
        by_term = np.pad(
            by_term, [(0, 1 + dynamics.factors.shape[1] - len(by_term)), (0, 0), (0, 0)]
        )
        return Gains(sampled, by_term.astype(np.float32), lifting.astype(np.float32))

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
        inputs = np.ascontiguousarray(np.stack([now, now - before, *slopes], axis=1))
        forcing = Forcing(inputs, factors, pressures)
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
        work = self._allocate(len(placed.sample.cells), tables)
        wanted = aligned_zeros((self._dynamics.n_modes,), np.float32)
        return Multistep(
            placed.terms.lay_out(blend),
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
        known = np.hstack([*trend, gains.lifting])
        finer = [t * dynamics.n_modes + n for t in range(1, len(trend)) for n in dynamics.strongest]
        trends = (quantise(part, finer) for part in np.split(known, [rates]))
        remainder, pressures = map(Estimate, gains.sampled, trends)
        stage = recurrence(schemes, np.array([now, before]), step, count)
        rows = rates * min(count, 2)  # in a stage of one step, d is the change of a
        strongest = [mode for mode in dynamics.strongest if mode < rates]
        steady = [*strongest, *(2 * rates + mode for mode in strongest)]  # of a, and of N
        taper = np.clip(2 - 2 * np.arange(rates) / (_CORRECTED * rates), 0, 1)
        return Tables(
            remainder,
            pressures,
            quantise(np.hstack([now + before, -before]), strongest),
            quantise(stage.matrix[:rows, : (2 + dynamics.order) * rates], steady),
            np.outer(stage.corrector, taper * (dynamics.order == 3)),
        )

    def _allocate(self, points: int, tables: Tables) -> Work:
        regressors = tables.remainder.trend.sources.max() + 1
        rates, modes = self._dynamics.n_rates, self._dynamics.n_modes

        def single(*shape: int) -> Floats:
            return aligned_zeros(shape, np.float32)

        both, kept, known = single(2 * modes), single(PARTS * rates), single(regressors)
        outflow = single(points * len(self.setting.model.problem.solved))
        products, slopes = np.split(known, [regressors - (modes - rates)])
        return Work(
            both,
            both.reshape(2, -1),
            single(rates),
            single(modes),
            single(modes),
            single(len(tables.recurrence.rows)),
            kept,
            kept.reshape(-1, rates),
            kept[: 2 * rates],
            outflow,
            outflow.reshape(points, -1),
            known,
            products.reshape(-1, modes),
            slopes,
        )
