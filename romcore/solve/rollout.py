"""Advancing a latent state through a plan's segments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from romcore.arrays import Floats
from romcore.bundle.model import Chart, Model, Region
from romcore.errors import SolveError
from romcore.parameters.laws import Blend
from romcore.solve.newton import DIVERGED, OK, Steps, advance, make_newton
from romcore.solve.plan import Plan
from romcore.solve.pounders import advance_pounders

_BOUND = 10.0  # times the largest latent value in training


class Piece(NamedTuple):
    """Consecutive saved steps of a trajectory, all on one chart."""

    first: int
    latent: Floats  # (steps, latent)
    residuals: Floats  # (steps,)
    evaluations: int = 0  # of the residual


def _opening(model: Model, chart: Chart, method: str, weights: Floats) -> Piece:
    """The steps up to the first one on the manifold, which is encoded and not solved for."""
    coefficients = weights @ chart.coefficients[:, 0]
    count = model.problem.physics.first_step + 1
    latent = chart.manifold(method).encode(coefficients[None])
    return Piece(0, np.repeat(latent, count, axis=0), np.zeros(count, np.float32))


def interpolate(model: Model, region: Region, weights: Floats) -> Iterator[Piece]:
    """The baseline: the training runs' coefficients, weighted. No equation is solved."""
    yield _opening(model, region.charts[0], "interpolation", weights)
    runs = np.flatnonzero(weights)
    for chart, start, end in region.spans(model.problem.n_steps - 1):
        steps = slice(start + 1 - chart.first, end + 1 - chart.first)
        coefficients = np.tensordot(weights[runs], chart.coefficients[runs, steps], axes=1)
        yield Piece(start + 1, chart.subspace.encode(coefficients), np.zeros(end - start, np.float32))


def roll_out(plan: Plan, blend: Blend, weights: Floats) -> Iterator[Piece]:
    """Minimise the residual step by step. `weights` interpolate the region's runs."""
    options, chart = plan.options, plan.region.charts[0]
    opening = _opening(plan.model, chart, options.method, weights)
    yield opening
    recent = opening.latent[[-1, -1]]
    for segment in plan.segments:
        if segment.chart is not chart:
            recent = change_chart(chart, segment.chart, options.method, recent)
            chart = segment.chart
        decoder = segment.decoder.for_one_solve()
        collocation = plan.collocation(segment, decoder, recent)
        system = collocation.system(blend, decoder, options.substeps)
        count = (segment.end - segment.start) * options.substeps
        steps = Steps(
            path=np.vstack([recent, np.empty((count, recent.shape[1]))]),
            given=collocation.given(blend),
            defect=plan.defect(segment, collocation, weights),
            bound=_BOUND * (float(np.abs(chart.paths).max()) if options.method == "nm-lspg" else 1.0),
            residuals=np.empty(count),
            evaluations=np.zeros(count),
        )
        if options.optimizer == "pounders":
            done, status = advance_pounders(system, options, steps)
        else:
            done, status = advance(system, make_newton(options, recent.shape[1]), steps)
        if status != OK:
            raise _failure(plan, blend, segment.start + 1 + done // options.substeps, status)
        recent = steps.path[-2:]
        saved = slice(options.substeps - 1, None, options.substeps)
        yield Piece(
            segment.start + 1,
            steps.path[2:][saved].astype(np.float32),
            steps.residuals[saved].astype(np.float32),
            int(steps.evaluations.sum()),
        )


def change_chart(old: Chart, new: Chart, method: str, latent: Floats) -> Floats:
    """Decode on one chart, change the basis, and encode on the next. No cell is touched."""
    assert new.change_of_basis is not None
    return new.manifold(method).encode(old.manifold(method).decode(latent) @ new.change_of_basis.T)


def _failure(plan: Plan, blend: Blend, step: int, status: int) -> SolveError:
    what = "diverged" if status == DIVERGED else "reached a negative pressure or temperature"
    time = plan.model.problem.times(blend, step + 1)[step]
    return SolveError(
        f"the solve {what} at step {step} (time {time:.4g}); stay nearer the trained range, or try "
        f"more than {plan.options.points} points, more damping or the levenberg-marquardt optimizer"
    )
