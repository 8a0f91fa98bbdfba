"""The stepper of `romcore.solve.rules.multistep`."""

from typing import NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.kernels.coarse import coarsen, whole
from romcore.kernels.lanes import aligned_zeros
from romcore.kernels.panels import pack
from romcore.manifold.decoder import compile_decoder
from romcore.parameters.laws import Blend
from romcore.physics.equations.memory import lay_out
from romcore.sampling.sample import Weighting
from romcore.solve.recurrence import PARTS, recurrence
from romcore.solve.rules.multistep import Forcing, Multistep, Reader, Tables, Work
from romcore.solve.stepper import Course, Leg, Setting, Stepper, substep_places
from romcore.solve.steps import Steps, make_steps
from romcore.solve.subflow import Subflow
from romcore.solve.target import Target, allocate_rows

# Of the modes. On the weakest, which turn fastest, the corrector would be unstable.
_CORRECTED = 0.6
# Rounding the strongest modes to 16 bits acts as a steady force, which shifts a wake's frequency.
_STRONGEST = 15


class Gains(NamedTuple):
    """(da/dt, b) = sampled @ f + trend @ (c - c_before, c times each factor) + pull @ ds/dt"""

    sampled: Floats
    trend: Floats  # (1 + factors, rates and pressures, modes)
    pull: Floats


class Placed(NamedTuple):
    subflow: Subflow
    sample: Weighting
    now: Reader
    before: Reader
    gains: Gains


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
        rates, modes = self._dynamics.n_rates, self._dynamics.n_modes
        finer = [*range(min(_STRONGEST, rates)), *range(rates, modes)]
        now, before = (
            Reader(coarsen(r.values, finer), r.places) for r in (subflow.now, subflow.before)
        )
        gains = self._gains(subflow, sample, model.training_blend(0))
        return Placed(subflow, sample, now, before, gains)

    def _gains(self, subflow: Subflow, sample: Weighting, blend: Blend) -> Gains:
        dynamics = self._dynamics
        if sample.kriged:
            estimator, pull = dynamics.estimator(linear=self.setting.linear), dynamics.pull
            sampled, trend = estimator.gain(len(sample.cells))
        else:
            sampled, pull = subflow.balance(blend, sample.factors)
            trend = np.zeros((len(pull), dynamics.n_modes))
        by_term = np.moveaxis(trend.reshape(len(pull), -1, dynamics.n_modes), 1, 0)
        by_term = np.pad(
            by_term, [(0, 1 + dynamics.factors.shape[1] - len(by_term)), (0, 0), (0, 0)]
        )
        return Gains(*(part.astype(np.float32) for part in (sampled, by_term, pull)))

    def lay_out(self, placed: Placed, leg: Leg) -> tuple[Multistep, Steps]:
        problem, course = self.setting.model.problem, leg.course
        rule = leg.previous._replace(fresh=False) if leg.previous else self._rule(placed, course)
        places = substep_places(leg.start, leg.end, rule.stages)
        lag = rule.solver_step / problem.clock.at(course.blend)[1]
        inputs = [self._inputs(course, places - back) for back in (0.0, lag)]
        factors = self._dynamics.factors_at(problem, course.blend, inputs[0])
        pressures = np.zeros((leg.end - leg.start, self._dynamics.n_modes), np.float32)
        forcing = Forcing(np.stack(inputs, axis=1), np.ascontiguousarray(factors), pressures)
        recent = leg.recent[:, : self.manifold.latent_size]
        return rule._replace(forcing=forcing), make_steps(recent, len(pressures), self.bound)

    def states(self, rule: Multistep, steps: Steps) -> Floats:
        return np.hstack([steps.path[2:], rule.forcing.pressures])

    def _inputs(self, course: Course, places: Floats) -> Floats:
        problem = self.setting.model.problem
        return self._dynamics.inputs_at(problem, course.blend_at(places), len(places))

    def _rule(self, placed: Placed, course: Course) -> Multistep:
        problem, stages, blend = self.setting.model.problem, self.setting.substeps, course.blend
        _, interval, solver_step = problem.clock.at(blend)
        count = max(1, round(interval / stages / solver_step))
        step = float(interval / stages / count)
        tables = self._tables(placed, course, step, count)
        work = self._allocate(placed, len(tables.remainder.columns))
        wanted = aligned_zeros((self._dynamics.n_modes,), np.float32)
        return Multistep(
            placed.subflow.scheme(blend),
            lay_out(work.memory, placed.subflow.submesh, problem.width),
            placed.now,
            placed.before,
            np.array(problem.solved),
            tables,
            step,
            float(problem.schemes["U"].lagged),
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
            gains = self._gains(placed.subflow, placed.sample, course.blend)
        inputs = self._inputs(course, np.linspace(0, problem.n_steps - 1, 33))
        factors = dynamics.factors_at(problem, course.blend, inputs).mean(axis=0).astype("f4")
        now, before = np.tensordot(factors, dynamics.jacobians, axes=1)
        now, before = (now, before) if schemes.lagged else (now + before, 0 * before)

        trend = gains.trend.copy()
        if not course.varies:  # all factors fold into the first, which is 1
            trend = np.array([trend[0], np.tensordot(factors, trend[1:], axes=1)])
        trend[0, :rates, :rates] += before
        trend[1, :rates, :rates] -= now + before
        known = np.hstack([gains.sampled, *trend, gains.pull])
        stage = recurrence(schemes, np.array([now, before]), step, count)
        taper = np.clip(2 - 2 * np.arange(rates) / (_CORRECTED * rates), 0, 1)
        return Tables(
            whole(known[:rates]),
            whole(known[rates:]),
            whole(np.hstack([now + before, -before])),
            coarsen(stage.matrix, range(min(_STRONGEST, rates))),
            np.outer(stage.corrector, taper),
        )

    def _allocate(self, placed: Placed, known_size: int) -> Work:
        submesh, problem = placed.subflow.submesh, self.setting.model.problem
        rates, modes = self._dynamics.n_rates, self._dynamics.n_modes

        def single(*shape: int) -> Floats:
            return aligned_zeros(shape, np.float32)

        kept, known = single(PARTS * rates), single(known_size)
        ends = [submesh.n_sample * len(problem.solved), known_size - (modes - rates)]
        sampled, products, slopes = np.split(known, ends)
        return Work(
            aligned_zeros((placed.subflow.size,)),
            aligned_zeros((submesh.n_sample, problem.width)),
            single(len(placed.now.places)),
            single(len(placed.before.places)),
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
