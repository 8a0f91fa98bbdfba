"""The explicit midpoint rule, for a gas whose change in a step is estimated from a sample:

r(z) = u(z) - u_old - change(z_old + theta (z_old - z_older))
"""

from typing import Any, NamedTuple

import numpy as np

from romcore.fv.fluxes.explicit import Explicit, make_explicit, midpoint_change, set_hidden
from romcore.fv.mesh.submesh import Submesh
from romcore.fv.spatial import unphysical_share
from romcore.kernels.arrays import Floats, Ints
from romcore.kernels.compiled import formula, kernel
from romcore.kernels.ensembles import member, members
from romcore.kernels.lanes import aligned_zeros
from romcore.kernels.loops import each
from romcore.kernels.panels import pack
from romcore.kernels.quantised import Quantised, multiply, quantise
from romcore.parameters.laws import Blend
from romcore.reduction.manifold.decoder import decode_tangents
from romcore.reduction.sampling.sample import Weighting
from romcore.reduction.stepping.stepper import Rollout, Setting, Stepper, substep_places
from romcore.reduction.stepping.steps import Steps, extrapolate, make_steps
from romcore.reduction.stepping.target import Target, allocate_rows, deviation, measure
from romcore.roms.compressible.operators import StepEstimate


class Tables(NamedTuple):
    """A model's `StepEstimate` for one number of points."""

    components: Ints
    basis: Quantised  # from the features to the cells, the faces and the lagging pressures
    gain: Quantised  # from the change on the sample to its estimate in the space of the metric


class Scratch(NamedTuple):
    features: Floats
    decoded: Floats
    disturbance: Floats  # (cells, components), a view of `decoded`
    flux_correction: Floats  # and the rest of it
    pressures: Floats
    sampled: Floats
    change: Floats  # (sample, components), a view of `sampled`


class Midpoint(NamedTuple):
    explicit: Explicit
    tables: Tables
    reference: Floats  # (cells, columns), on the submesh
    target: Target
    given: Floats  # (steps, boundary faces, columns), in the middle of each step
    time_step: float
    theta: float
    scratch: Scratch
    rows: Floats


def _allocate(tables: Tables, cells: int, faces: int) -> Scratch:
    sizes = tables.basis.sources.max() + 1, len(tables.basis.rows), tables.gain.sources.max() + 1
    features, decoded, sampled = (aligned_zeros((size,), np.float32) for size in sizes)
    count = len(tables.components)
    disturbance, *hidden = np.split(decoded, count * cells + np.array([0, faces]))
    views = disturbance.reshape(-1, count), *hidden, sampled, sampled.reshape(-1, count)
    return Scratch(features, decoded, *views)


@kernel
def start(rules: Midpoint, steps: Steps) -> None:
    pass


@kernel
def begin(rules: Midpoint, steps: Steps, step: int) -> None:
    for number, rule in enumerate(members(rules)):
        _set_up(rule, member(steps, number), step)


@formula
def _set_up(rule: Midpoint, steps: Steps, step: int) -> None:
    wanted, size = rule.target.wanted, steps.path.shape[1]
    extrapolate(steps.path, step, rule.theta)
    _estimate_change(rule, steps.path[step + 2], rule.given[step])
    measure(rule.target, steps.path[step + 1], size, rule.rows[0])
    for row in each(len(wanted)):
        wanted[row] += rule.rows[0, row, 0]
    extrapolate(steps.path, step, 1.0)


@kernel
def linearise(rule: Midpoint, latent: Floats) -> None:
    deviation(rule.target, latent, rule.rows)


@kernel
def finish(rule: Midpoint, steps: Steps, step: int) -> Any:
    steps.evaluations[step] = 1.0  # of the fluxes
    return unphysical_share(rule.explicit.scheme, rule.explicit.flow)


@formula
def _estimate_change(rule: Midpoint, latent: Floats, given: Floats) -> None:
    """Leave in the target the change in a step that has `latent` in its middle."""
    explicit, tables, scratch = rule.explicit, rule.tables, rule.scratch
    flow, decoder = explicit.flow, rule.target.decoder
    decode_tangents(decoder, latent, len(latent))
    for unit in each(len(scratch.features)):
        scratch.features[unit] = decoder.values[unit, 0]
    multiply(tables.basis, scratch.features, scratch.decoded)
    for cell in each(len(flow.state)):
        for slot in range(len(tables.components)):
            column = tables.components[slot]
            flow.state[cell, column] = (
                rule.reference[cell, column] + scratch.disturbance[cell, slot]
            )
    for face in each(len(given)):
        for column in range(given.shape[1]):
            flow.given[face, column] = given[face, column]
    set_hidden(explicit, scratch.pressures, scratch.flux_correction)

    midpoint_change(explicit, rule.time_step)
    for cell in each(len(explicit.outflow)):
        for slot in range(len(tables.components)):
            scratch.change[cell, slot] = explicit.outflow[cell, tables.components[slot]]
    multiply(tables.gain, scratch.sampled, rule.target.wanted)


class Placed(NamedTuple):
    submesh: Submesh
    tables: Tables


class MidpointStepper(Stepper):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._estimate: StepEstimate = setting.rom.operators
        self._metric = pack(self._estimate.metric)
        self.segments_at_once = 5 if setting.model.histories is None else 1

    def place(self, sample: Weighting) -> Placed:
        problem, rom, known = self.setting.model.problem, self.setting.rom, self._estimate
        submesh = problem.submesh(sample.cells)
        basis = rom.basis(problem, submesh, self.manifold)
        own = submesh.boundary_faces[np.isin(submesh.boundary_faces, known.lagging)]
        basis = np.vstack([basis, known.pressures[np.searchsorted(known.lagging, own)]])
        # A fit along the tangents reads small differences between cells, which 16 bits would drown.
        finer = range(basis.shape[1] if self.setting.model.histories is None else 0)
        tables = Tables(
            np.array(problem.components),
            quantise(basis, finer),
            quantise(known.kriging.gain(len(sample.cells))),
        )
        return Placed(submesh, tables)

    def lay_out(self, placed: Placed, rollout: Rollout) -> tuple[Midpoint, Steps]:
        problem, substeps = self.setting.model.problem, self.setting.substeps
        rule = rollout.previous or self._rule(placed, rollout.course.blend)
        middles = substep_places(rollout.start, rollout.end, substeps)[:-1] + rule.theta / substeps
        given = problem.boundary.along(
            rollout.course.blend_at(middles), placed.submesh.boundary_faces
        )
        given = np.array(np.broadcast_to(given, (len(middles), *given.shape[1:])), order="C")
        return rule._replace(given=given), make_steps(rollout.recent, len(middles), self.bound)

    def _rule(self, placed: Placed, blend: Blend) -> Midpoint:
        problem, tables = self.setting.model.problem, placed.tables
        explicit = make_explicit(
            problem, placed.submesh, blend, self._estimate.lagging, lanes=False
        )
        reference = np.ascontiguousarray(problem.reference.at(blend, placed.submesh.cells))
        wanted = aligned_zeros((len(self._estimate.metric),), np.float32)
        target = Target(self.decoder.for_one_solve(), self._metric, wanted)
        step, thetas = problem.time_stepping(blend, self.setting.substeps)
        work = (
            _allocate(tables, len(reference), len(explicit.flow.flux_correction)),
            allocate_rows(self._metric, self.manifold.latent_size),
        )
        return Midpoint(
            explicit, tables, reference, target, np.empty(0), step, float(thetas[0]), *work
        )
