"""A last linear correction of the pressure, fitted to the training runs.

The momentum residual reads the pressure through a wide stencil, which hardly sees a ripple from
cell to cell, and it puts the solver's splitting error down to the pressure too. The solver's own
pressure leaves its mark in the face flux, so what is missed is nearly linear in the coefficients.
The pressure is no state: the correction changes no other field, and no later step.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from romcore.kernels.arrays import Floats
from romcore.predict.predictor import Predictor
from romcore.predict.request import Request
from romcore.progress import Progress
from romcore.reduction.model import Model
from romcore.roms.incompressible.operators import pressure_regressors
from romcore.roms.incompressible.rollouts import (
    HELD_OUT,
    ExtraRuns,
    all_coefficients,
    coefficients,
    following,
    servable,
)
from romcore.train.tuning import CLEARLY, simplest

_RIDGES = 10.0 ** np.arange(-1, -9, -1)  # of the causes' whole square; the strongest first
_TAME = 3.0  # times what is missed on the training runs: the most to add on any extra run
_FAINT = 0.03  # of the usual pressure: a weaker one counts as that
_FEWEST = 3  # runs, from which a fit can be tried on one left out


class _Solved(NamedTuple):
    """Without the first state, which is given."""

    pressures: Floats
    regressors: Floats


def fit_correction(
    predictor: Predictor, options: dict[str, Any], extra: ExtraRuns, progress: Progress
) -> Floats | None:
    """One of `Dynamics.corrections`, for solves with `options`, on a model that has none yet."""
    model = predictor.model
    rom = model.regions[0].roms[0]
    assert rom.pressures is not None
    requests = [following(model, model.history(run), options) for run in range(len(rom.pressures))]
    progress("Correcting the pressure", 0, 1)
    runs = list(map(_split, requests, all_coefficients(predictor, requests)))
    requests = [*servable(model, dict(enumerate(extra.histories[:HELD_OUT])), options).values()]
    pairs = zip(requests, coefficients(predictor, requests), strict=True)
    unseen = [_split(request, states) for request, states in pairs if states is not None]
    progress("Correcting the pressure", 1, 1)
    exact = rom.pressures[:, 1:]
    faint = _FAINT * float(np.median(np.linalg.norm(exact, axis=2)))
    if len(runs) < _FEWEST or not (unseen and faint):
        return None

    sizes, unseen_sizes = (
        np.linalg.norm(own, axis=2, keepdims=True).clip(min=faint)
        for own in (exact, [run.pressures for run in unseen])
    )
    regressors, modes = np.array([run.regressors for run in runs]), rom.modes.shape[-1]
    units = np.ones(regressors.shape[2])  # the other coefficients have none
    units[-modes:] = np.linalg.norm(exact) / np.linalg.norm(regressors[..., :modes])
    found = guarded_ridge(
        regressors / units / sizes,
        (exact - [run.pressures for run in runs]) / sizes,
        np.array([run.regressors for run in unseen]) / units / unseen_sizes,
    )
    return None if found is None else (found / units[:, None]).astype(np.float32)


def _split(request: Request, solved: Floats) -> _Solved:
    model, dynamics = request.model, request.region.roms[0].operators
    states, pressures = np.split(solved[1:].astype(np.float64), 2, axis=1)
    factors = dynamics.factors_at(model.problem, request.blend, states[:, dynamics.n_rates :])
    return _Solved(pressures, pressure_regressors(states, pressures, factors))


def guarded_ridge(regressors: Floats, deviations: Floats, unseen: Floats) -> Floats | None:
    """The matrix from `regressors` to `deviations`.

    All three are (runs, steps, values). There is no fit unless it clearly helps on runs left out.
    One that has learned the solver's noise may pass that test and still run wild under a history,
    so it must also stay small on the `unseen` regressors.
    """
    gram, cross = (
        np.concatenate(regressors).T @ np.concatenate(own) for own in (regressors, deviations)
    )
    ridges, usual = _RIDGES * np.trace(gram), _sizes(deviations)
    predicted = np.empty((len(ridges), *deviations.shape))
    for run, (x, y) in enumerate(zip(regressors, deviations, strict=True)):
        predicted[:, run] = [x @ own for own in _fits(gram - x.T @ x, cross - x.T @ y, ridges)]
    errors, fits = _sizes(predicted - deviations).mean(axis=1), _fits(gram, cross, ridges)
    errors[[_sizes(unseen @ own).max() > _TAME * usual.max() for own in fits]] = np.inf
    chosen = simplest(range(len(errors)), errors.item)
    return fits[chosen] if CLEARLY * errors.min() < usual.mean() else None


def _fits(gram: Floats, cross: Floats, ridges: Floats) -> list[Floats]:
    squares, axes = np.linalg.eigh(gram)
    along = axes.T @ cross
    return [axes / (squares + ridge) @ along for ridge in ridges]


def _sizes(values: Floats) -> Floats:
    """Each run's mean over its steps."""
    return np.asarray(np.linalg.norm(values, axis=-1).mean(axis=-1))


def with_correction(model: Model, matrix: Floats | None, *, linear: bool) -> Model:
    """For solves on the span of the modes if `linear`, and else on the manifold."""
    [region] = model.regions
    [rom] = region.roms
    corrections = list(rom.operators.corrections or (None, None))
    corrections[0 if linear else -1] = matrix
    rom = replace(rom, operators=replace(rom.operators, corrections=tuple(corrections)))
    return replace(model, regions=(replace(region, roms=(rom,)),))
