"""Choosing the default options, and calibrating the error estimate, from the training runs alone.

A run is held back by leaving it out of the defect and the first state. The manifold has still
seen it: training one for each run would take as many times as long.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from romcore.arrays import Floats, Ints
from romcore.bundle.model import Calibration, Chart, Model, Region
from romcore.errors import InputError, SolveError
from romcore.progress import Progress, tracked
from romcore.solve.estimate import Witness, distance
from romcore.solve.predictor import Predictor
from romcore.solve.request import Query, Request, check_request, resolve_options
from romcore.solve.rollout import interpolate, join
from romcore.train.assessment import FAR_WORSE
from romcore.train.dataset import Member
from romcore.train.scoring import score

# In turn; the first value of each is the cheapest or plainest, and wins unless clearly beaten.
_CHOICES: dict[str, tuple[Any, ...]] = {
    "defect": (True, False),
    "points": (50, 100, 200, 400),
    "damping": (1e-4, 1e-2, 1e-1),
    "substeps": (1, 2, 4),
}
_CLEARLY = 1.15
_HELD_BACK = 6
_CHECK_CELLS = 64


def own_request(
    model: Model, region: Region, run: int, member: Member, options: dict[str, Any]
) -> Request:
    """The request that reproduces a region's `run`."""
    request = check_request(model, Query(parameters=member.values, options=options))
    weights = request.weights if model.scheduled else np.eye(len(region.runs))[run]
    return replace(request, region=region, weights=weights)


def held_back(request: Request, run: int) -> Request:
    if request.model.scheduled:
        return request
    weights = request.region.interpolant.without(run).weights(request.blend.point)
    return replace(request, weights=np.insert(weights, run, 0.0))


def _rollout_error(predictor: Predictor, request: Request, run: int) -> float:
    """The relative error of the coefficients, which is that of the scaled disturbance."""
    try:
        latent = predictor.solve(request).trajectory.latent
    except SolveError:
        return 1e3
    miss = size = 0.0
    for chart, start, end in request.region.spans(request.steps[-1]):
        exact = chart.coefficients[run, start + 1 - chart.first : end + 1 - chart.first]
        manifold = chart.manifold(request.options.method)
        miss += np.square(
            manifold.decode(latent[start + 1 : end + 1, : manifold.latent_size]) - exact
        ).sum()
        size += np.square(exact).sum()
    return float(np.sqrt(miss / size)) if size else 0.0


class _Trials:
    """Rollouts on some of the training runs, by options."""

    def __init__(self, model: Model, members: list[Member]) -> None:
        pairs = [(region, run) for region in model.regions for run in range(len(region.runs))]
        spread = np.unique(np.linspace(0, len(pairs) - 1, _HELD_BACK).round().astype(int))
        self._runs = [pairs[index] for index in spread]
        self._predictor, self._members = Predictor(model), members
        self.errors: dict[tuple[tuple[str, Any], ...], float] = {}

    def error(self, options: dict[str, Any]) -> float:
        """The geometric mean over the runs."""
        key = tuple(sorted(options.items()))
        if key not in self.errors:
            errors = [self._one(region, run, options) for region, run in self._runs]
            self.errors[key] = float(np.exp(np.log(np.maximum(errors, 1e-12)).mean()))
        return self.errors[key]

    def _one(self, region: Region, run: int, options: dict[str, Any]) -> float:
        member = self._members[region.runs[run]]
        request = own_request(self._predictor.model, region, run, member, options)
        return _rollout_error(self._predictor, held_back(request, run), run)

    def best(
        self, start: dict[str, Any], open_: Iterable[str], progress: Progress
    ) -> dict[str, Any]:
        """`start` with the options `open_` tuned, one after the other."""
        chosen = dict(start)
        for name in tracked(list(open_), "Tuning on held-back runs", progress):
            errors = {}
            for value in dict.fromkeys((*_CHOICES[name], chosen[name])):
                with suppress(InputError):  # more points than cells, say
                    errors[value] = self.error(chosen | {name: value})
            least = min(errors.values(), default=np.inf)
            good = (value for value, error in errors.items() if error <= _CLEARLY * least)
            chosen[name] = next(good, chosen[name])
        return chosen


def tune(
    model: Model, members: list[Member], progress: Progress
) -> tuple[Model, list[dict[str, Any]]]:
    """Fill in the options that the study left open. Also returns each trial's error."""
    trials, given, chart = _Trials(model, members), model.defaults, model.regions[0].charts[0]
    found = []
    if _may_krige(model):
        start = {"hyper_reduction": "kriging", "defect": False, "damping": 1e-6}
        start |= {"points": min(400, model.problem.mesh.n_cells), "substeps": 1} | given
        found.append(
            trials.best(start, (n for n in ("substeps", "points") if n not in given), progress)
        )
    if not found or (
        "hyper_reduction" not in given and trials.error(found[0]) > FAR_WORSE * _floor(chart)
    ):
        start = {"defect": True, "points": min(200, len(model.candidates)), "damping": 1e-4}
        fixed = set(given)
        if not model.scheduled:
            # Holding a run back widens the defect's gap but not the manifold's: no fair trial.
            fixed.add("defect")
        if given.get("hyper_reduction", "leverage") != "leverage":
            fixed.add("points")
        start = {name: value for name, value in start.items() if name not in fixed}
        found.append(trials.best(start, list(start), progress))
    chosen = min(found, key=trials.error) if len(found) > 1 else found[0]
    report = [{**dict(key), "error": error} for key, error in trials.errors.items()]
    return replace(model, defaults=given | chosen), report


def _may_krige(model: Model) -> bool:
    """Whether the model has the sample, and the study's options leave room for it."""
    wish = {"hyper_reduction": "kriging", "defect": False} | model.defaults
    try:
        return resolve_options(model, wish).hyper_reduction == "kriging"
    except InputError:
        return False


def _floor(chart: Chart) -> float:
    decoded = chart.autoencoder.decode(np.concatenate(chart.paths))
    exact = np.concatenate(chart.coefficients)
    return float(np.linalg.norm(decoded - exact) / np.linalg.norm(exact))


def calibrate(model: Model, members: list[Member], progress: Progress) -> Model:
    regions = [
        replace(region, calibration=_calibration(model, region, members, progress))
        for region in model.regions
    ]
    return replace(model, regions=tuple(regions))


def _check_cells(model: Model, region: Region) -> Ints:
    """The cells that come next in priority after all of the default sample."""
    rankings = [ranking.cells for chart in region.charts for ranking in chart.samples["leverage"]]
    points = model.defaults.get("points", 0)
    by_priority = np.array(rankings).T.ravel()
    by_priority = by_priority[np.sort(np.unique(by_priority, return_index=True)[1])]
    outside = by_priority[~np.isin(by_priority, [cells[:points] for cells in rankings])]
    return outside[:_CHECK_CELLS] if len(outside) else by_priority[-_CHECK_CELLS:]


def _calibration(
    model: Model, region: Region, members: list[Member], progress: Progress
) -> Calibration:
    predictor, cells = Predictor(model), _check_cells(model, region)
    method = model.defaults.get("method", "nm-lspg")
    witness = Witness(model, region, cells, method)
    stride = max(1, model.problem.n_steps // 12)
    steps = range((stride + 1) // 2, model.problem.n_steps, stride)

    def solved(request: Request) -> Floats:
        try:
            return predictor.solve(request).trajectory.latent
        except SolveError:
            return np.zeros(
                (len(request.steps), max(c.manifold(method).latent_size for c in region.charts))
            )

    errors, gaps, signs = [], [], []
    for run in tracked(range(len(region.runs)), "Calibrating the error estimate", progress):
        member = members[region.runs[run]]
        own = own_request(model, region, run, member, {})
        latent, without = solved(own), held_back(own, run)
        trajectories = {"own": (own, latent[steps]), "gap": (own, latent[steps])}
        if not model.scheduled:
            # A manifold that lacked the run would hold the others' interpolation in its place.
            baseline = without.using("interpolation")
            trajectories["gap"] = (baseline, join(list(interpolate(baseline))).latent[steps])
            latent = solved(without)
        found = score(member.run, steps, trajectories)
        errors.append([field.relative.mean() for field in found["own"].values()])
        gaps.append([field.relative.mean() for field in found["gap"].values()])
        signs.append([witness.residual(without, latent), distance(without)])
    return Calibration(cells, np.array(errors), np.array(gaps), np.array(signs))
