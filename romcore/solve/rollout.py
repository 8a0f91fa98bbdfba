"""Advancing a latent state through a plan's segments."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.bundle.model import Chart, resample
from romcore.errors import SolveError
from romcore.solve.collocation import Collocation
from romcore.solve.defect import substep_places
from romcore.solve.newton import DIVERGED, NO_DEFECT, OK, Steps, advance, make_newton
from romcore.solve.plan import Plan, Segment
from romcore.solve.pounders import advance_pounders
from romcore.solve.request import Request

_ABRUPT = 0.1  # of the latent variables' unit spread


class Piece(NamedTuple):
    """Consecutive saved steps of a trajectory, all on one chart."""

    first: int
    latent: Floats  # (steps, latent)
    residuals: Floats  # (steps,)
    evaluations: int = 0  # of the residual
    cells: Ints | None = None  # the sample that found these steps


def opening(request: Request) -> tuple[Piece, Floats]:
    """The steps that are given and not solved for, and the two states to go on from."""
    if start := request.query.start:
        before, now = np.array(start.latent)
        recent = np.array([now + (before - now) / request.options.substeps, now])
        return Piece(start.step, now[None].astype(np.float32), np.zeros(1, np.float32)), recent
    chart, count = request.region.charts[0], request.model.problem.physics.first_step + 1
    coefficients = request.weights @ chart.coefficients[:, 0]
    latent = chart.manifold(request.options.method).encode(coefficients[None])
    return Piece(0, latent.repeat(count, axis=0), np.zeros(count, np.float32)), latent[[0, 0]]


def interpolate(request: Request) -> Iterator[Piece]:
    """The baseline: the training runs' coefficients, weighted. No equation is solved."""
    yield opening(request)[0]
    runs = np.flatnonzero(request.weights)
    for chart, start, end in request.region.spans(request.steps[-1]):
        steps = slice(start + 1 - chart.first, end + 1 - chart.first)
        coefficients = np.tensordot(request.weights[runs], chart.coefficients[runs, steps], axes=1)
        yield Piece(
            start + 1, chart.subspace.encode(coefficients), np.zeros(end - start, np.float32)
        )


def roll_out(plan: Plan, request: Request) -> Iterator[Piece]:
    """Minimise the residual step by step."""
    options = request.options
    piece, recent = opening(request)
    yield piece
    first = piece.first + len(piece.latent) - 1
    chart, decoder = request.region.chart_at(first), None
    for segment, start, end in plan.between(first, int(request.steps[-1])):
        if segment.chart is not chart:
            recent = change_chart(chart, segment.chart, options.method, recent)
            chart, decoder = segment.chart, None
        decoder = decoder or segment.decoder.for_one_solve()
        collocation = plan.collocation(segment, decoder, recent)
        system = collocation.system(request.blend, decoder, options.substeps)
        steps = lay_out_steps(request, segment, collocation, (start, end), recent)
        if options.optimizer == "pounders":
            done, status = advance_pounders(system, options, steps)
        else:
            done, status = advance(system, make_newton(options, recent.shape[1]), steps)
        if status != OK:
            raise failure(request, start + 1 + done // options.substeps, status)
        recent = steps.path[-2:]
        sample = collocation.submesh.cells[: collocation.submesh.n_sample]
        yield saved_steps(steps, start, options.substeps)._replace(cells=sample)


def lay_out_steps(
    request: Request,
    segment: Segment,
    collocation: Collocation,
    span: tuple[int, int],
    recent: Floats,
) -> Steps:
    places = substep_places(*span, request.options.substeps)
    blend, count = request.blend_at(places), len(places) - 1
    defect: Floats = NO_DEFECT
    if segment.defect is not None:
        defect = segment.defect.at(collocation, request.weights, places, blend.history)
    path = np.vstack([recent, bends(request, segment.chart, places)])
    given = collocation.given(blend)
    return Steps(path, given, defect, segment.bound, np.empty(count), np.zeros(count))


def bends(request: Request, chart: Chart, places: Floats) -> Floats:
    """What to add to each step's extrapolated first guess, as (steps, latent).

    Where the training runs turn abruptly, as after an impulsive start, a straight line leads
    Gauss-Newton to another minimum. There the guess turns as they do; elsewhere it is left alone.
    """
    options = request.options
    if options.method != "nm-lspg" or not options.defect or request.model.scheduled:
        return np.zeros((len(places) - 1, chart.manifold(options.method).latent_size))
    first = max(int(places[0]) - 1, chart.first)
    paths = chart.paths[:, first - chart.first : int(places[-1]) - chart.first + 1]
    path = np.einsum("r,rsl->sl", request.weights, paths)
    states = resample(path, np.append(2 * places[0] - places[1], places) - first)
    turns = states[2:] - 2 * states[1:-1] + states[:-2]
    return turns * (np.square(turns).sum(axis=1, keepdims=True) > _ABRUPT**2)


def saved_steps(steps: Steps, start: int, substeps: int) -> Piece:
    saved = slice(substeps - 1, None, substeps)
    latent, residuals = (a[saved].astype(np.float32) for a in (steps.path[2:], steps.residuals))
    return Piece(start + 1, latent, residuals, int(steps.evaluations.sum()))


def change_chart(old: Chart, new: Chart, method: str, latent: Floats) -> Floats:
    """Decode on one chart, change the basis, and encode on the next. No cell is touched."""
    assert new.change_of_basis is not None
    return new.manifold(method).encode(old.manifold(method).decode(latent) @ new.change_of_basis.T)


def failure(request: Request, step: int, status: int) -> SolveError:
    what = "diverged" if status == DIVERGED else "reached a negative pressure or temperature"
    options, time = request.options, request.times[step - request.steps[0]]
    remedy = "more damping or the levenberg-marquardt optimizer"
    if options.hyper_reduction == "kriging":
        remedy = f"or more than {options.substeps} substep(s)"
    return SolveError(
        f"the solve {what} at step {step} (time {time:.4g}); stay nearer the trained range, or "
        f"try more than {options.points} points, {remedy}"
    )


def join(pieces: list[Piece]) -> Piece:
    """One piece from consecutive ones. Latent states of smaller charts are padded with zeros."""
    latent = np.zeros(
        (sum(len(p.latent) for p in pieces), max(p.latent.shape[1] for p in pieces)), np.float32
    )
    for piece in pieces:
        start = piece.first - pieces[0].first
        latent[start : start + len(piece.latent), : piece.latent.shape[1]] = piece.latent
    residuals = np.concatenate([piece.residuals for piece in pieces])
    return Piece(pieces[0].first, latent, residuals, sum(piece.evaluations for piece in pieces))
