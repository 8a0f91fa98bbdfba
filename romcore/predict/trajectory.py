"""A trajectory in pieces, and the part of it that is given and not solved for."""

from typing import NamedTuple

import numpy as np

from romcore.bundle.model import Chart
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.request import Request


class Piece(NamedTuple):
    """Consecutive saved steps of a trajectory, all on one chart."""

    first: int
    latent: Floats  # (steps, `Chart.row_size`)
    residuals: Floats  # (steps,)
    evaluations: int = 0  # of the residual
    cells: Ints | None = None  # the sample that found these steps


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


def encode(chart: Chart, linear: bool, coefficients: Floats) -> Floats:
    """Rows of a trajectory, from the modes' coefficients and then the pressure's own, if any."""
    count = chart.modes.shape[-1]
    return np.hstack(
        [chart.manifold(linear).encode(coefficients[:, :count]), coefficients[:, count:]]
    )


def opening(request: Request) -> tuple[Piece, Floats]:
    """The given steps, and the last two states of them, one time step apart."""
    if start := request.query.start:
        before, now = np.array(start.latent)
        recent = np.array([now + (before - now) / request.options.substeps, now])
        return Piece(start.step, now[None].astype(np.float32), np.zeros(1, np.float32)), recent
    chart, problem = request.region.charts[0], request.model.problem
    coefficients = request.weights @ chart.training_states(slice(None), slice(1))[:, 0]
    if (dynamics := chart.dynamics) and len(dynamics.inputs):
        inputs = dynamics.inputs_at(problem, request.blend_at(np.array([chart.first])), 1)
        own = slice(dynamics.n_rates, dynamics.n_modes)
        coefficients[: own.start] += dynamics.pull[: own.start] @ (inputs[0] - coefficients[own])
        coefficients[own] = inputs[0]
    latent = encode(chart, request.options.linear, coefficients[None]).astype(np.float32)
    if chart.kriging and request.model.follows_runs and not request.options.linear:
        # Runs that start in one state still start in different places.
        latent = (request.weights @ chart.paths[:, 0])[None].astype(np.float32)
    count = problem.first_step + 1
    return Piece(0, latent.repeat(count, axis=0), np.zeros(count, np.float32)), latent[[0, 0]]


def change_chart(old: Chart, new: Chart, linear: bool, latent: Floats) -> Floats:
    """Decode on one chart, change the basis, and encode on the next. No cell is touched."""
    assert new.change_of_basis is not None
    return new.manifold(linear).encode(old.manifold(linear).decode(latent) @ new.change_of_basis.T)
