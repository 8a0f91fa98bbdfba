"""Unseen inflow histories: the reduced model against regressions fitted to the same runs.

python -m benchmarks.schedules builtin|openfoam [large]

Each regression predicts the model's own rSVD coefficients. Its settings are those that do best on
training runs left out. A second table gives the regressions the model's extra runs too,
which they could not make for themselves.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import solve
from scipy.spatial.distance import cdist

from benchmarks.accuracy import chosen_study
from benchmarks.common import bundle, percent, runs, table
from romcore import load_model
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query
from romcore.reduction.model import resample
from romcore.roms.compressible.builder import AugmentedBuilder
from romcore.train.data.dataset import Member
from romcore.train.scoring import score

Regression = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
KNOTS = 6
LAGS = np.array([0, 5, 10, 20, 30, 45, 60, 80, 105, 135, 170, 215, 270])  # saved steps


def knots(histories: np.ndarray) -> np.ndarray:
    """The values at the training schedules' knots that fit each history (runs, steps) best."""
    steps = np.linspace(0, KNOTS - 1, histories.shape[1])
    hats = np.maximum(0, 1 - np.abs(steps[:, None] - np.arange(KNOTS)))
    return np.linalg.lstsq(hats, histories.T, rcond=None)[0].T


def linear(
    histories: np.ndarray, coefficients: np.ndarray, new: np.ndarray, *, ridge: float
) -> np.ndarray:
    x = knots(histories)
    centred = x - x.mean(axis=0)
    fit = np.linalg.solve(centred.T @ centred + ridge * np.eye(KNOTS), centred.T)
    return np.tensordot(1 / len(x) + (knots(new) - x.mean(axis=0)) @ fit, coefficients, axes=1)


def radial(
    histories: np.ndarray, coefficients: np.ndarray, new: np.ndarray, **settings: Any
) -> np.ndarray:
    weights = RBFInterpolator(knots(histories), np.eye(len(histories)), degree=1, **settings)(
        knots(new)
    )
    return np.tensordot(weights, coefficients, axes=1)


def lagged(
    histories: np.ndarray, coefficients: np.ndarray, new: np.ndarray, *, ridge: float, window: int
) -> np.ndarray:
    """Linear in the recent history and its squares, fitted on the steps around each one.

    Unlike the regressions on knots it knows that the flow forgets, and it can follow any shape.
    """
    steps = np.arange(histories.shape[1])
    lags = np.maximum(0, steps[:, None] - LAGS)

    def features(given: np.ndarray) -> np.ndarray:
        past = given[:, lags] - histories.mean()
        return np.concatenate([np.ones_like(past[..., :1]), past, past**2], axis=-1)

    x, x_new = features(histories), features(new)
    grams = np.einsum("rsi,rsj->sij", x, x)
    moments = x.transpose(1, 2, 0) @ coefficients.transpose(1, 0, 2)
    # The start-up is no function of the inflow alone, so early steps pool fewer neighbours.
    reach = np.minimum(window, steps // 8)
    near = 1.0 * (np.abs(steps[:, None] - steps) <= reach[:, None])
    near /= near.sum(axis=1, keepdims=True)
    penalty = ridge * np.diag([0.0] + [1.0] * (x.shape[-1] - 1))
    fit = np.linalg.solve(
        np.tensordot(near, grams, axes=1) + penalty, np.tensordot(near, moments, axes=1)
    )
    return np.einsum("rsi,sim->rsm", x_new, fit)


def kernel(
    histories: np.ndarray,
    coefficients: np.ndarray,
    new: np.ndarray,
    *,
    length: float,
    memory: float,
) -> np.ndarray:
    """A Gaussian process in the recent history and the time, on some 4,000 of the states."""
    steps = np.arange(histories.shape[1])

    def features(given: np.ndarray) -> np.ndarray:
        past = given[:, np.maximum(0, steps[:, None] - LAGS)] * np.exp(-LAGS / memory)
        age = np.broadcast_to(np.log(steps + 10)[:, None], (*given.shape, 1))
        return np.concatenate([past, age], axis=-1).reshape(given.size, -1) / length

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        distance = cdist(a, b)
        return (1 + distance) * np.exp(-distance)

    some = np.random.default_rng(0).permutation(histories.size)[:4000]
    x, y = features(histories)[some], coefficients.reshape(histories.size, -1)[some]
    fit = solve(covariance(x, x) + 1e-7 * np.eye(len(x)), y, assume_a="pos")
    return (covariance(features(new), x) @ fit).reshape(*new.shape, -1)


FAMILIES: dict[str, list[Regression]] = {
    "linear on knots": [partial(linear, ridge=ridge) for ridge in (1e-6, 1e-2, 1e-1)],
    "RBF on knots": [partial(radial, kernel="cubic"), partial(radial, kernel="thin_plate_spline")]
    + [partial(radial, kernel="gaussian", epsilon=size) for size in (0.3, 1.0)],
    "quadratic on lags": [
        partial(lagged, ridge=r, window=w) for r in (1e-4, 1e-2) for w in (0, 10, 50)
    ],
    "Gaussian process on lags": [
        partial(kernel, length=length, memory=m) for length in (1.0, 4.0) for m in (100, 300)
    ],
}


def left_out_error(
    regression: Regression, histories: np.ndarray, coefficients: np.ndarray
) -> float:
    errors = []
    for fold in range(2):
        out = np.arange(fold, len(histories), 8)
        others = (np.delete(array, out, axis=0) for array in (histories, coefficients))
        errors.append(np.linalg.norm(regression(*others, histories[out]) - coefficients[out]))
    return float(np.mean(errors))


def extra_runs(builder: AugmentedBuilder) -> tuple[np.ndarray, np.ndarray]:
    """Their histories, and their coefficients interpolated to every saved step."""
    batches, steps = builder.augmentation.batches, np.arange(builder.problem.n_steps)
    kept = np.concatenate([batch.steps for batch in batches])
    states = builder.basis(tuple(range(len(builder.runs))), builder.study.windows[0]).extra
    coefficients = [
        resample(own, np.interp(steps, at, np.arange(len(at)))).astype(np.float32)
        for own, at in zip(states.reshape(*kept.shape, -1), kept, strict=True)
    ]
    return np.concatenate([batch.histories[:, :, 0] for batch in batches]), np.array(coefficients)


def regression_errors(
    predictor: Predictor, members: list[Member], histories: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """(test runs, families): the error in p."""
    new = np.array([member.history[:, 0] for member in members])
    best = {
        name: min(family, key=lambda r: left_out_error(r, histories, coefficients))
        for name, family in FAMILIES.items()
    }
    predicted = {name: chosen(histories, coefficients, new) for name, chosen in best.items()}
    subspace, rows = predictor.model.regions[0].roms[0].subspace, []
    for index, member in enumerate(members):
        request = predictor.check(Query(parameters=member.values)).using("linear-lspg")
        latent = {
            name: (request, subspace.encode(found[index, 1:])) for name, found in predicted.items()
        }
        scores = score(member.run, range(1, new.shape[1]), latent)
        rows.append([errors["p"].relative.mean() for errors in scores.values()])
    return np.array(rows)


def main(solver: Any, form: str | None = None) -> None:
    study = chosen_study("naca-manoeuvre", solver, form)
    predictor, builder = load_model(bundle(study)), AugmentedBuilder(runs(study))
    dataset = builder.training.dataset
    model, members = predictor.model, dataset.with_role("test")
    given = model.histories[:, :, 0], model.regions[0].roms[0].coefficients
    more = [np.concatenate(pair) for pair in zip(given, extra_runs(builder), strict=True)]
    labels, cases = ("projection", "autoencoder", "rom"), model.card["runs"]
    own = [[run["errors"][label]["p"]["mean"] for label in labels] for run in cases]
    print(f"Defaults: {model.defaults}\n{model.card['notes']}\n")
    for title, data in (("the solver's runs", given), ("the extra runs too", more)):
        errors = np.hstack([own, regression_errors(predictor, members, *data)])
        names = [run["case"] for run in cases] + ["mean"]
        table(
            [f"error in p, %; regressions on {title}", *labels, *FAMILIES],
            (
                [name, *map(percent, row)]
                for name, row in zip(names, [*errors, errors.mean(axis=0)], strict=True)
            ),
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
