"""The implicit theta rule, collocated on a sample:

    r(z) = w B [ q(z) - q_old + dt (theta f(z) + (1 - theta) f_old) - defect ]

q is the conserved amounts, f their outflow, B the physics' balance of the equations about the
reference state, and w the weights of the sample's rows.
"""

from typing import Any, NamedTuple

import numpy as np

from romcore.fv.fluxes.state import WIDTH, read, write
from romcore.fv.mesh.vectors import Number
from romcore.fv.spatial import evaluate, unphysical_share
from romcore.fv.systems import balanced
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.ensembles import member, members
from romcore.kernels.lanes import LANES, aligned_zeros, lane_sum, load, store
from romcore.kernels.loops import each
from romcore.kernels.panels import multiply
from romcore.reduction.manifold.decoder import TANGENTS, Decoder, decode_tangents, passes_for
from romcore.reduction.model import resample
from romcore.reduction.residuals.collocation import Collocation, project_rows
from romcore.reduction.residuals.lift import Lift
from romcore.reduction.sampling.sample import Weighting
from romcore.reduction.stepping.stepper import Course, Rollout, Setting, Stepper, substep_places
from romcore.reduction.stepping.steps import Steps, extrapolate, make_steps
from romcore.roms.defect.defect import ForcingDefect, StepDefect

# The tangents are exact and the residual is in float64, so a one-sided difference along them
# gives the Jacobian to about seven digits.
DIFFERENCE_STEP = 1e-7
_ABRUPT = 0.1  # of the latent variables' unit spread


class Weights(NamedTuple):
    """How the sample's residuals become the rows of the least-squares problem."""

    equations: Ints
    cells: Floats  # (sample, equations of the fluxes)
    projector: Floats  # (modes, sample * equations) for the DEIM forms, else empty


class Forcing(NamedTuple):
    given: Floats  # (1 + steps or 1, boundary faces, columns)
    defect: Floats  # (steps or 0, sample, equations of the fluxes)
    bends: Floats  # (steps, latent), added to each step's first guess


class Workspace(NamedTuple):
    """With more than seven latent variables, the Jacobian takes several passes."""

    patterns: Floats  # (1, 4, 8): the increment of each lane, its inverse, lane 0 alone, scratch
    amounts: Floats  # (passes, sample, equations of the fluxes, 8)
    outflow: Floats
    history: Floats  # (sample, equations of the fluxes): the terms of r known before the step
    terms: Floats  # (sample, equations of the fluxes, 8), scratch
    sampled: Floats  # (passes, sample, equations, 8): the rows before the projector


class Theta(NamedTuple):
    scheme: Any  # as `romcore.fv.spatial` has it
    flow: Any
    decoder: Decoder
    lift: Lift
    weights: Weights
    forcing: Forcing
    time_step: float
    thetas: Floats  # (equations of the fluxes,)
    work: Workspace
    rows: Floats


def _allocate(weights: Weights, latent_size: int) -> tuple[Workspace, Floats]:
    passes, shape = passes_for(latent_size), weights.cells.shape
    first = np.arange(LANES) == 0
    work = Workspace(
        patterns=np.array([[~first * DIFFERENCE_STEP, ~first / DIFFERENCE_STEP, first, 0 * first]]),
        amounts=aligned_zeros((passes, *shape, LANES)),
        outflow=aligned_zeros((passes, *shape, LANES)),
        history=np.zeros(shape),
        terms=aligned_zeros((*shape, LANES)),
        sampled=aligned_zeros((passes, shape[0], len(weights.equations), LANES)),
    )
    if len(weights.projector):
        return work, aligned_zeros((passes, len(weights.projector), LANES))
    return work, work.sampled.reshape(passes, -1, LANES)


@kernel
def start(rules: Theta, steps: Steps) -> None:
    for number, rule in enumerate(members(rules)):
        _set_boundary(rule, rule.forcing.given[0])
        linearise(rule, member(steps, number).path[1])


@kernel
def begin(rules: Theta, steps: Steps, step: int) -> None:
    for number, rule in enumerate(members(rules)):
        _set_up(rule, member(steps, number), step)


@formula
def _set_up(rule: Theta, steps: Steps, step: int) -> None:
    given, defect, bends = rule.forcing
    remember(rule, steps.shift)
    if len(given) > 1:
        _set_boundary(rule, given[step + 1])
    if len(defect):
        for cell in each(len(rule.work.history)):
            for equation in range(WIDTH):
                rule.work.history[cell, equation] -= defect[step, cell, equation]
    extrapolate(steps.path, step, 1.0)
    for variable in each(steps.path.shape[1]):
        steps.path[step + 2, variable] += bends[step, variable]


@kernel
def linearise(rule: Theta, latent: Floats) -> None:
    work, lift = rule.work, rule.lift
    increment = load(work.patterns, 0, 0)
    for part in range(len(work.amounts)):
        decode_tangents(rule.decoder, latent, part * TANGENTS)
        multiply(lift.panels, 1 + len(latent) - part * TANGENTS, rule.decoder.values, lift.rows)
        for cell in each(len(lift.reference)):
            for slot in range(len(lift.components)):
                column = lift.components[slot]
                value = lift.reference[cell, column] + lift.disturbance[cell, slot, 0]
                perturbed = value + increment * load(lift.disturbance, cell, slot)
                store(rule.flow.state, cell, column, perturbed)
        for face in each(len(lift.flux_correction)):
            perturbed = lift.flux_correction[face, 0, 0] + increment * load(
                lift.flux_correction, face, 0
            )
            store(rule.flow.flux_correction, face, 0, perturbed)
        evaluate(rule.scheme, rule.flow, work.amounts[part], work.outflow[part])
        _assemble(rule, part)
        if len(rule.weights.projector):
            project_rows(rule.weights.projector, work.sampled[part], rule.rows[part])


@kernel
def finish(rule: Theta, steps: Steps, step: int) -> Any:
    """By the state last evaluated, which is at or next to the solution."""
    return unphysical_share(rule.scheme, rule.flow)


@formula
def _set_boundary(rule: Theta, given: Floats) -> None:
    for face in each(len(given)):
        for column in range(given.shape[1]):
            store(rule.flow.given, face, column, given[face, column])


@formula
def _assemble(rule: Theta, part: int) -> None:
    work, weights = rule.work, rule.weights
    for cell in each(len(weights.cells)):
        terms = (
            _equation(rule, part, cell, 0),
            _equation(rule, part, cell, 1),
            _equation(rule, part, cell, 2),
            _equation(rule, part, cell, 3),
            _equation(rule, part, cell, 4),
        )
        write(work.terms, cell, balanced(rule.scheme.fluid, read(rule.lift.reference, cell), terms))
        for slot in range(len(weights.equations)):
            equation = weights.equations[slot]
            row = weights.cells[cell, equation] * load(work.terms, cell, equation)
            store(work.sampled[part], cell, slot, row)


@formula
def _equation(rule: Theta, part: int, cell: Any, equation: int) -> Number:
    """One residual in lane 0, and its derivatives in the other lanes."""
    work, implicit = rule.work, rule.time_step * rule.thetas[equation]
    amounts, outflow = work.amounts[part], work.outflow[part]
    value = amounts[cell, equation, 0] + implicit * outflow[cell, equation, 0]
    perturbed = load(amounts, cell, equation) + implicit * load(outflow, cell, equation)
    whole = value + work.history[cell, equation]
    return load(work.patterns, 0, 2) * whole + load(work.patterns, 0, 1) * (perturbed - value)


@kernel
def remember(rule: Theta, shift: Floats) -> None:
    """Make the last linearisation, moved by `shift` in z, the old state of the next step.

    Moving it along its own derivatives saves a second evaluation in every step.
    """
    work = rule.work
    for part in range(len(work.amounts)):
        for lane in range(1, LANES):
            variable = part * TANGENTS + lane - 1
            work.patterns[0, 3, lane] = (
                shift[variable] / DIFFERENCE_STEP if variable < len(shift) else 0.0
            )
        moves, amounts, outflow = load(work.patterns, 0, 3), work.amounts[part], work.outflow[part]
        for equation in range(WIDTH):
            explicit = rule.time_step * (1.0 - rule.thetas[equation])
            for cell in each(len(work.history)):
                value = explicit * outflow[cell, equation, 0] - amounts[cell, equation, 0]
                perturbed = explicit * load(outflow, cell, equation) - load(amounts, cell, equation)
                so_far = work.history[cell, equation] if part else value
                work.history[cell, equation] = so_far + lane_sum(moves * (perturbed - value))


class ThetaStepper(Stepper):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._defects: dict[int, StepDefect | ForcingDefect] = {}  # from a saved step on

    def place(self, sample: Weighting) -> Collocation:
        return Collocation(self.setting.model, self.setting.rom, self.manifold, sample)

    def prepare(self, placed: Collocation | None, start: int, end: int) -> None:
        if self.setting.defect and self.setting.model.histories is None:
            self._defects[start] = StepDefect(self.setting, start, end, placed)
        elif self.setting.defect and placed is not None and not self._defects:
            self._defects[start] = ForcingDefect(self.setting, placed)

    def lay_out(self, placed: Collocation, rollout: Rollout) -> tuple[Theta, Steps]:
        model, course, substeps = self.setting.model, rollout.course, self.setting.substeps
        places = substep_places(rollout.start, rollout.end, substeps)
        blend, defect = course.blend_at(places), np.zeros((0, 0, WIDTH), np.float32)
        if self._defects and rollout.end > rollout.start:
            own = self._defects[max(first for first in self._defects if first <= rollout.start)]
            defect = own.at(placed, course.weights, places, blend.history)
        forcing = Forcing(placed.given(blend), defect, self.bends(course, places))
        scheme, flow, lift = placed.at(course.blend)
        weights = Weights(model.problem.equations, placed.weights, placed.projector)
        stepping = model.problem.time_stepping(course.blend, substeps)
        work = _allocate(weights, self.manifold.latent_size)
        decoder = self.decoder.for_one_solve()
        rule = Theta(scheme, flow, decoder, lift, weights, forcing, *stepping, *work)
        return rule, make_steps(rollout.recent, len(places) - 1, self.bound)

    def bends(self, course: Course, places: Floats) -> Floats:
        """What to add to each step's extrapolated first guess, as (steps, latent).

        Where the training runs turn abruptly, as after an impulsive start, a straight line leads
        Gauss-Newton to another minimum. There the guess turns as they do.
        """
        setting, rom = self.setting, self.setting.rom
        along_runs = setting.defect and setting.model.histories is None
        if setting.linear or not along_runs or len(places) < 2:
            return np.zeros((len(places) - 1, self.manifold.latent_size))
        first = max(int(places[0]) - 1, rom.first)
        paths = rom.paths[:, first - rom.first : int(places[-1]) - rom.first + 1]
        path = np.einsum("r,rsl->sl", course.weights, paths)
        states = resample(path, np.append(2 * places[0] - places[1], places) - first)
        turns = states[2:] - 2 * states[1:-1] + states[:-2]
        return turns * (np.square(turns).sum(axis=1, keepdims=True) > _ABRUPT**2)
