"""The runs to make next: where the estimated error is largest, given those chosen before."""

from itertools import product
from typing import Any

import numpy as np
from scipy.stats import qmc

from romcore.errors import InputError, RomserveError
from romcore.kernels.arrays import Floats
from romcore.parameters.kernel import matern, unexplained
from romcore.predict.predictor import Predictor

MAX_COUNT = 64
_CANDIDATES, _SOLVED = 512, 24
_LENGTHS = (0.3, 0.5, 0.8, 1.2, 2.0, 3.0, 5.0)  # of the ranges


def suggest(predictor: Predictor, count: int) -> list[dict[str, Any]]:
    """Best first, each with the error expected there now, and the worst that is left after it.

    Predictions at a few points give the level of the error, residual included. A Gaussian process
    through the runs gives its shape between them, and what a new run takes off it.
    """
    if not 1 <= count <= MAX_COUNT:
        raise InputError(f"count must lie between 1 and {MAX_COUNT}", field="count", value=count)
    model = predictor.model
    low, high = model.box
    if not (high > low).any():
        raise InputError(f"{model.name} was trained at one point, so it has no range to search")
    wide = np.array(model.interpolant.warps) != "linear"
    shares = qmc.Halton(len(low), scramble=False).random(_CANDIDATES + 1)[1:]
    shares = np.vstack([shares, *([list(product((0, 0.5, 1), repeat=len(low)))] * (len(low) < 6))])
    shares = np.clip(1.1 * shares - 0.05, 0, 1)  # the edges are where interpolation is worst
    with np.errstate(all="ignore"):
        points = np.where(wide, low * (high / low) ** shares, low + (high - low) * shares).clip(
            low, high
        )
    grain = 10 ** np.floor(np.log10(np.where(wide, points, high - low + 1e-300)) - 2)
    points = np.array(
        [[float(f"{x:.12g}") for x in own] for own in np.round(points / grain) * grain]
    )
    points = points.clip(low, high)  # round numbers are easier to type
    nodes = model.interpolant.nodes if model.histories is None else model.histories.mean(axis=1)
    scale = _scale(predictor, nodes, wide)
    places, taken = scale(points), scale(nodes)
    doubt = unexplained(taken, places)

    solved = np.argsort(-doubt)[: _CANDIDATES // 2 : _CANDIDATES // (2 * _SOLVED)]
    errors = np.array([_estimate(predictor, point) for point in points[solved]])
    nearness = (np.linalg.norm(places[:, None] - places[solved], axis=2) + 1e-9) ** -2
    level = np.exp(nearness @ np.log(errors / (doubt[solved] + 1e-300) + 1e-300) / nearness.sum(1))
    now, found = level * doubt, []
    expected = now
    for _ in range(count):
        best, worst = int(expected.argmax()), float(expected.max())
        taken = np.vstack([taken, places[best]])
        expected = level * unexplained(taken, places)
        found.append(
            {
                "parameters": model.named(points[best]),
                "error": float(now[best]),
                "worst_after": float(expected.max()),
                "gain": worst - float(expected.max()),
            }
        )
    return found


def _estimate(predictor: Predictor, point: Floats) -> float:
    """The largest among the fields, with the pressure against its differences."""
    try:
        prediction = predictor.predict(predictor.model.named(point), quantities={})
    except RomserveError:
        return 1.0
    errors = prediction.error_estimate | {"p": prediction.derived_errors["p.differences"]}
    return max(error for name, error in errors.items() if name != "nut")


def _scale(predictor: Predictor, nodes: Floats, wide: Any) -> Any:
    """To coordinates in which the flow changes equally fast each way, by greatest likelihood."""
    model = predictor.model

    def warped(points: Floats) -> Floats:
        return np.where(wide, np.log(np.where(wide, points, 1.0)), points)

    start, end = warped(model.box)
    lengths, size = np.ones(len(start)), np.where(end > start, end - start, np.inf)
    if len(model.regions) == 1:
        states = model.regions[0].roms[-1].coefficients.reshape(len(nodes), -1).astype(np.float64)
        states -= states.mean(axis=0)
        gram, unit = states @ states.T, (warped(nodes) - start) / size

        def cost(trial: Floats) -> float:
            kernel = matern(unit / trial, unit / trial) + 1e-8 * np.eye(len(unit))
            fit = np.trace(np.linalg.solve(kernel, gram)) + 1e-300
            return float(len(unit) * np.log(fit) + np.linalg.slogdet(kernel)[1])

        for axis in [*range(len(start))] * 2:
            lengths = min(
                (np.where(np.arange(len(start)) == axis, own, lengths) for own in _LENGTHS),
                key=cost,
            )
    return lambda points: (warped(points) - start) / size / lengths
