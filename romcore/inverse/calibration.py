"""The parameters that explain readings, with intervals that count noise and the model's error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from itertools import count as counter
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc, t

from romcore.errors import InputError, SolveError
from romcore.inverse.intervals import PRIOR, narrowest
from romcore.inverse.misfit import Misfit
from romcore.io.inputs.readings import CalibrationPlan
from romcore.kernels.arrays import Floats
from romcore.predict.predictor import Prediction, Predictor

_SCOUTS, _COSTLY_SCOUTS = 128, 32  # points of the global search
_STARTS = 3
_DIFFERENCE_STEP = 1e-3  # of the range, for derivatives: well above the solve's own noise
_FAILED = 1e3  # a residual where the solve fails
_GATHERED = 4.0  # a field's error gathers where the flow is lively, and so do probes
_LOCAL = 0.005  # of a column: what a probe may miss beyond the whole field's error
_IDLE = 1e-3  # of the noise: a change over the whole range, below which readings say nothing
_MISFIT = 3.0  # times what noise and the model's error explain


@dataclass(frozen=True)
class Calibrated:
    parameters: dict[str, Any]
    intervals: dict[str, Any]  # by name, (low, high); for a history, that for each knot
    noise: dict[str, float]  # by column: the standard deviation, as given or estimated
    misfit: dict[str, float]  # by column: the RMS of the readings less the model's values
    fits: bool
    warnings: list[str]
    prediction: Prediction
    notes: list[str]  # what was left out of the readings

    def summary(self) -> dict[str, Any]:
        found = {name: value for name, value in vars(self).items() if name != "prediction"}
        names = "method", "error_estimate", "error_bound"
        return found | {name: getattr(self.prediction, name) for name in names}


@dataclass(frozen=True)
class _Fit:
    unknowns: Floats
    residuals: Floats  # the model's values less the readings
    jacobian: Floats


def calibrate(
    predictor: Predictor, plan: CalibrationPlan, each: Callable[[float], None] = lambda share: None
) -> Calibrated:
    """`each` gets a rough share of the work done before every solve, and may raise to stop it."""
    solves = counter()
    misfit: Misfit = Misfit(
        predictor,
        plan,
        lambda: each(1 - np.exp(-next(solves) / (_SCOUTS + 12 * len(misfit.names)))),
    )
    sizes = _by_column(misfit, misfit.observed)
    sizes = np.maximum(sizes, 1e-3 * sizes.max() + 1e-30)
    noise = _given_noise(misfit, sizes)
    scales = np.maximum(_roughness(misfit), 0.01 * sizes) if noise is None else noise
    starts = _scout(misfit, scales[misfit.columns])
    fits = [_descend(misfit, start, scales[misfit.columns], {}) for start in starts]
    fits.sort(key=lambda fit: float(np.square(fit.residuals / scales[misfit.columns]).sum()))
    if np.abs(fits[0].residuals / scales[misfit.columns]).min() >= _FAILED:
        raise SolveError("the solve fails at every value that was tried; check the readings' times")
    best = fits[0]
    prediction = misfit.solve(best.unknowns, {}, whole=True)
    if len(times := prediction.times) > 1 and misfit.span[1] > 2 * times[-1] - times[-2]:
        raise InputError(
            f"the readings go on until {misfit.span[1]:g}, and this model cannot run past "
            f"{times[-1]:g}; leave out the later ones",
            field="readings",
        )
    errors = _model_errors(misfit, prediction, sizes)
    if (wider := np.hypot(1, _GATHERED * errors / scales)).max() > 2 * wider.min():
        scales = scales * wider  # or a small column, which is mostly the model's error, would lead
        best = _descend(misfit, best.unknowns, scales[misfit.columns], {})
        prediction = misfit.solve(best.unknowns, {}, whole=True)
    left = _by_column(misfit, best.residuals)
    count, spare = len(best.unknowns), len(best.residuals) - len(best.unknowns)
    white = noise if noise is not None else _roughness(misfit, best.residuals)
    if noise is None:
        if spare < 1:
            raise InputError(
                "there are too few readings to estimate their noise; give it", field="noise"
            )
        few = np.bincount(misfit.columns) < 8  # these share one level, relative to their size
        pooled = np.sqrt(np.mean(np.square(best.residuals / sizes[misfit.columns]))) * sizes
        noise = np.where(few, pooled, left) * np.sqrt((spare + count) / spare) + 1e-9 * sizes
        white = np.where(few, np.minimum(noise, 0.03 * sizes), white)

    weighted = best.jacobian / scales[misfit.columns, None]
    covariance = np.linalg.inv(weighted.T @ weighted + PRIOR * np.eye(count))
    quantile = t.ppf(0.975, spare if plan.noise is None else 1e6)
    shift, half = narrowest(
        best.jacobian, best.residuals, misfit.columns, noise, _GATHERED * errors, quantile
    )
    ends = best.unknowns + np.array([np.minimum(shift - half, 0), np.maximum(shift + half, 0)])

    ratio = float(np.sqrt(np.mean(np.square(left / np.hypot(white, errors + _LOCAL * sizes)))))
    warnings = _doubts(misfit, best, half, covariance, ratio)
    for rival in (fit for fit in fits[1:] if (np.abs(fit.unknowns - best.unknowns) > half).any()):
        squares = [np.square(fit.residuals / noise[misfit.columns]).sum() for fit in (best, rival)]
        if squares[1] < squares[0] + 6 + np.square((errors / noise)[misfit.columns]).sum():
            warnings.append(f"{misfit.parameters(rival.unknowns)} fits the readings about as well")
            ends = np.array(
                [
                    np.minimum(ends[0], rival.unknowns - half),
                    np.maximum(ends[1], rival.unknowns + half),
                ]
            )
    low, high = (misfit.values(end.clip(0, 1)) for end in ends)
    names = np.array(misfit.names)
    return Calibrated(
        misfit.parameters(best.unknowns),
        {
            n: np.column_stack([low, high])[names == n].squeeze().tolist()
            for n in dict.fromkeys(misfit.names)
        },
        dict(zip(misfit.series, noise.tolist(), strict=True)),
        dict(zip(misfit.series, left.tolist(), strict=True)),
        ratio < _MISFIT and bool(np.abs(weighted).max() > _IDLE),
        [*warnings, *misfit.warnings, *prediction.warnings],
        prediction,
        misfit.notes,
    )


def _masks(misfit: Misfit) -> list[Any]:
    return [misfit.columns == column for column in range(len(misfit.series))]


def _by_column(misfit: Misfit, values: Floats) -> Floats:
    """The root mean square."""
    return np.sqrt(np.bincount(misfit.columns, np.square(values)) / np.bincount(misfit.columns))


def _given_noise(misfit: Misfit, sizes: Floats) -> Floats | None:
    noise = misfit.plan.noise
    if isinstance(noise, dict):
        return np.array([noise[name] for name in misfit.series])
    return None if noise is None else noise * sizes


def _roughness(misfit: Misfit, values: Floats | None = None) -> Floats:
    """By column, the white noise that would give such second differences in time."""
    found, values = [], misfit.observed if values is None else values
    for own, (times, _) in zip(_masks(misfit), misfit.series.values(), strict=True):
        bends = np.diff(values[own][np.argsort(times, kind="stable")], 2)
        found.append(np.median(np.abs(bends)) / (0.6745 * np.sqrt(6)) if len(bends) > 5 else 0.0)
    return np.array(found)


def _model_errors(misfit: Misfit, prediction: Prediction, sizes: Floats) -> Floats:
    """By column: the estimated error of its field, times that field's size."""
    model, errors = misfit.predictor.model, []
    for name, size in zip(misfit.series, sizes, strict=True):
        gauge, label = name.split(".")[0], name.split(".")[-1]
        field = "U" if label in ("Ux", "Uy", "Uz") else label
        if field == "p":
            share = prediction.derived_errors["p.differences"]
            errors.append(share * model.sizes.get("p", (size,) * 3)[2])
        elif field in prediction.error_estimate:
            errors.append(prediction.error_estimate[field] * model.sizes.get(field, (size,))[0])
        else:
            others = prediction.derived_errors["p.differences"], prediction.error_estimate["U"]
            errors.append(prediction.derived_errors.get(f"{gauge}.force", max(others)) * size)
    return np.array(errors)


def _scout(misfit: Misfit, scales: Floats) -> list[Floats]:
    """Where to descend from. The baseline is quick, so it maps the misfit's valleys if it can."""
    names, options = list(dict.fromkeys(misfit.names)), {"method": "interpolation"}
    spread = np.array([names.index(name) for name in misfit.names])
    try:
        misfit.solve(np.full(len(spread), 0.5), options)
    except InputError:
        options = {}
    count = _SCOUTS if options else _COSTLY_SCOUTS
    trials = (qmc.Sobol(len(names), scramble=False).random(count) + 0.5 / count)[:, spread]
    deviations = (
        np.square((misfit.modelled(own, options) - misfit.observed) / scales).sum()
        for own in trials
    )
    costs = np.nan_to_num(list(deviations), nan=np.inf)
    gaps = np.linalg.norm(trials[:, None] - trials, axis=2)
    nearest = np.argsort(gaps, axis=1)[:, : 1 + 2 * len(names) + len(names) // 2 * 2]
    valleys = [i for i in np.argsort(costs) if costs[i] <= costs[nearest[i]].min()][:_STARTS]
    if not options:
        return [trials[i] for i in valleys if costs[i] <= 2 * costs[valleys[0]]]
    fits = [_descend(misfit, trials[i], scales, options) for i in valleys]
    ranked = sorted(((np.square(f.residuals / scales).sum(), i) for i, f in enumerate(fits)))
    starts: list[Floats] = []
    for cost, index in ranked:
        is_new = all(np.abs(fits[index].unknowns - start).max() > 0.02 for start in starts)
        if is_new and cost <= 1.5 * ranked[0][0] + 10:
            starts.append(fits[index].unknowns)
    return starts


def _descend(misfit: Misfit, start: Floats, scales: Floats, options: dict[str, Any]) -> _Fit:
    @cache
    def scaled(method: str, *unknowns: float) -> Floats:
        modelled = misfit.modelled(np.array(unknowns), options | {"method": method})
        return np.nan_to_num((modelled - misfit.observed) / scales, nan=_FAILED)

    def method_at(unknowns: Floats) -> str:
        return misfit.request(unknowns, options).options.method

    def slopes(unknowns: Floats) -> Floats:
        """By one method, since `auto` may change its choice within a difference."""
        method = method_at(unknowns)
        increments = np.where(unknowns < 0.5, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        pairs = zip(unknowns + np.diag(increments), increments, strict=True)
        return np.column_stack(
            [(scaled(method, *own) - scaled(method, *unknowns)) / step for own, step in pairs]
        )

    found = least_squares(
        lambda unknowns: scaled(method_at(unknowns), *unknowns), start.clip(1e-6, 1 - 1e-6),
        slopes, (0, 1), "dogbox", ftol=1e-3, xtol=1e-3, max_nfev=12 + 2 * len(start),
    )  # fmt: skip
    return _Fit(found.x, found.fun * scales, found.jac * scales[:, None])


def _doubts(
    misfit: Misfit, best: _Fit, half: Floats, covariance: Floats, ratio: float
) -> list[str]:
    found, names, sizes = [], misfit.names, np.sqrt(np.diag(covariance))
    if ratio >= _MISFIT:
        found.append(
            f"no value fits: the best misses the readings by {ratio:.1f} times what their noise "
            "and the model's error explain; check the probes' places, the units and the times"
        )
    tied = [
        (a, b)
        for a, b in combinations(range(len(names)), 2)
        if names[a] != names[b]
        and abs(covariance[a, b]) > 0.95 * sizes[a] * sizes[b]
        and max(half[[a, b]]) > 0.15
    ]
    found += (
        f"the readings cannot tell {names[a]} and {names[b]} apart: a change of one makes up "
        "for the other; add a probe elsewhere, or give one of them"
        for a, b in tied
    )
    for place in (place for place in range(len(names)) if not any(place in pair for pair in tied)):
        if half[place] > 0.4:
            found.append(f"the readings cannot tell {names[place]}: they hardly depend on it")
        elif not 1e-3 < best.unknowns[place] < 1 - 1e-3:
            found.append(
                f"the best {names[place]} is at the end of the search, so it may lie beyond"
            )
    return list(dict.fromkeys(found))
