"""Unseen inflow histories: the reduced model against regressions fitted to the same runs.

python -m benchmarks.schedules builtin|openfoam

Each regression predicts the model's own rSVD coefficients. Its settings are those that do best on
training runs left out in turn.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator

from benchmarks.common import bundle, percent, runs, study_file, table
from romcore import load_model
from romcore.solve.request import Query
from romcore.train.scoring import score

Regression = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
KNOTS = 6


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
    solve = np.linalg.solve(centred.T @ centred + ridge * np.eye(KNOTS), centred.T)
    return np.tensordot(1 / len(x) + (knots(new) - x.mean(axis=0)) @ solve, coefficients, axes=1)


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
    lags = np.maximum(
        0, steps[:, None] - np.array([0, 5, 10, 20, 30, 45, 60, 80, 105, 135, 170, 215, 270])
    )

    def features(given: np.ndarray) -> np.ndarray:
        past = given[:, lags] - histories.mean()
        return np.concatenate([np.ones_like(past[..., :1]), past, past**2], axis=-1)

    x, x_new = features(histories), features(new)
    grams, moments = (
        np.einsum("rsi,rsj->sij", x, x),
        x.transpose(1, 2, 0) @ coefficients.transpose(1, 0, 2),
    )
    # The start-up is no function of the inflow alone, so early steps pool fewer neighbours.
    reach = np.minimum(window, steps // 8)
    near = 1.0 * (np.abs(steps[:, None] - steps) <= reach[:, None])
    near /= near.sum(axis=1, keepdims=True)
    penalty = ridge * np.diag([0.0] + [1.0] * (x.shape[-1] - 1))
    fit = np.linalg.solve(
        np.tensordot(near, grams, axes=1) + penalty, np.tensordot(near, moments, axes=1)
    )
    return np.einsum("rsi,sim->rsm", x_new, fit)


FAMILIES: dict[str, list[Regression]] = {
    "linear on knots": [partial(linear, ridge=ridge) for ridge in (1e-6, 1e-2, 1e-1)],
    "RBF on knots": [partial(radial, kernel="cubic"), partial(radial, kernel="thin_plate_spline")]
    + [partial(radial, kernel="gaussian", epsilon=size) for size in (0.3, 1.0)],
    "quadratic on lags": [
        partial(lagged, ridge=r, window=w) for r in (1e-4, 1e-2) for w in (0, 10, 50)
    ],
}


def left_out_error(
    regression: Regression, histories: np.ndarray, coefficients: np.ndarray
) -> float:
    errors = []
    for run in range(0, len(histories), 2):
        others = (np.delete(array, run, axis=0) for array in (histories, coefficients))
        errors.append(
            np.linalg.norm(regression(*others, histories[run : run + 1])[0] - coefficients[run])
        )
    return float(np.mean(errors))


def main(solver: Any) -> None:
    study = study_file("naca-manoeuvre", solver)
    predictor = load_model(bundle(study))
    model, members = predictor.model, runs(study)[1].with_role("test")
    assert model.histories is not None
    chart, histories = model.regions[0].charts[0], model.histories[:, :, 0]
    new = np.array([member.history[:, 0] for member in members])
    best = {
        name: min(family, key=lambda r: left_out_error(r, histories, chart.coefficients))
        for name, family in FAMILIES.items()
    }
    predicted = {
        name: regression(histories, chart.coefficients, new) for name, regression in best.items()
    }
    rows = []
    for index, (member, run) in enumerate(zip(members, model.card["runs"], strict=True)):
        request = predictor.check(Query(parameters=member.values)).using("linear-lspg")
        latent = {
            name: (request, chart.subspace.encode(found[index, 1:]))
            for name, found in predicted.items()
        }
        errors = [
            e["p"].relative.mean()
            for e in score(member.run, range(1, new.shape[1]), latent).values()
        ]
        own = [
            run["errors"].get(label, {"p": {"mean": np.nan}})["p"]["mean"]
            for label in ("projection", "autoencoder", "rom")
        ]
        rows.append([*own, *errors])
    labelled = [
        [run["case"], *map(percent, row)] for run, row in zip(model.card["runs"], rows, strict=True)
    ]
    print(f"Defaults: {model.defaults}\n")
    table(
        ["error in p, %", "projection", "autoencoder", "rom", *best],
        [*labelled, ["mean", *map(percent, np.mean(rows, axis=0))]],
    )


if __name__ == "__main__":
    main(sys.argv[1])
