"""Calibrating the error estimate, by holding back each training run in turn."""

from dataclasses import replace

import numpy as np

from romcore.bundle.model import Calibration, Model, Region
from romcore.errors import SolveError
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.baseline import interpolate
from romcore.predict.defaults import resolve_options
from romcore.predict.estimate import distance
from romcore.predict.predictor import Predictor
from romcore.predict.request import Request
from romcore.predict.trajectory import encode, join
from romcore.predict.witness import make_witness
from romcore.progress import Progress, tracked
from romcore.train.data.dataset import Member
from romcore.train.tune.options import held_back, own_request
from romcore.train.tune.scoring import score

_CHECK_CELLS = 64


def calibrate(model: Model, members: list[Member], progress: Progress) -> Model:
    regions = [
        replace(region, calibration=_calibration(model, region, members, progress))
        for region in model.regions
    ]
    return replace(model, regions=tuple(regions))


def check_steps(model: Model, count: int) -> range:
    stride = max(1, model.problem.n_steps // count)
    return range((stride + 1) // 2, model.problem.n_steps, stride)


def baseline_errors(model: Model, region: Region, members: list[Member]) -> Floats | None:
    """(runs, fields): the aligned interpolation's error on each run, from the others."""
    if region.alignment is None:
        return None
    chart, steps, errors = region.charts[0], check_steps(model, 48), []
    states = chart.training_states()
    for run, member in enumerate(members[overall] for overall in region.runs):
        request = own_request(model, region, run, member, {"method": "interpolation"})
        others = np.delete(states, run, axis=0)
        found = region.alignment.without(run).blend(others, chart.first, request.blend.point)
        rows = encode(chart, True, found[np.array(steps) - chart.first].astype(np.float32))
        by_field = score(member.run, steps, {"": (request, rows)})[""]
        errors.append([field.relative.mean() for field in by_field.values()])
    return np.array(errors)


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
    linear = resolve_options(model, {}).linear
    witness = make_witness(model, region, cells, linear)
    steps = check_steps(model, 12)

    def solved(request: Request) -> Floats:
        try:
            return predictor.solve(request).trajectory.latent
        except SolveError:
            return np.zeros((len(request.steps), max(c.row_size(linear) for c in region.charts)))

    errors, gaps, signs, by_step = [], [], [], replace(region, alignment=None)
    for run in tracked(range(len(region.runs)), "Calibrating the error estimate", progress):
        member = members[region.runs[run]]
        own = own_request(model, region, run, member, {})
        latent, without = solved(own), held_back(own, run)
        trajectories = {"own": (own, latent[steps]), "gap": (own, latent[steps])}
        if not model.scheduled:
            # A manifold that lacked the run would hold the others' interpolation in its place.
            baseline = replace(without.using("interpolation"), region=by_step)
            trajectories["gap"] = (baseline, join(list(interpolate(baseline))).latent[steps])
            latent = solved(without)
        found = score(member.run, steps, trajectories)
        errors.append([field.relative.mean() for field in found["own"].values()])
        gaps.append([field.relative.mean() for field in found["gap"].values()])
        signs.append([witness.residual(without, latent), distance(without)])
    tables = np.array(errors), np.array(gaps), np.array(signs)
    return Calibration(cells, *tables, baseline_errors(model, region, members))
