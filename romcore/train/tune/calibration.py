"""Calibrating the error estimate, by holding back each training run in turn."""

from dataclasses import replace

import numpy as np

from romcore.bundle.model import Calibration, Model, Region
from romcore.errors import SolveError
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.baseline import interpolate
from romcore.predict.choices import REDUCTIONS, family
from romcore.predict.defaults import resolve_options
from romcore.predict.estimate import distance
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query, Request, check_request
from romcore.predict.trajectory import encode, join
from romcore.predict.witness import make_witness
from romcore.progress import Progress, tracked
from romcore.sampling.leverage import by_priority
from romcore.train.data.dataset import Member
from romcore.train.fit.charts import ChartBuilder
from romcore.train.tune.options import held_back, own_request
from romcore.train.tune.scoring import force_errors, score, state_errors

_CHECK_CELLS, _EARLY = 64, 8
_UNSEEN = 0.75  # times the error on a run: what lying between the runs and the extra ones adds


def calibrate(
    model: Model, members: list[Member], charts: ChartBuilder, progress: Progress
) -> Model:
    regions = [
        replace(region, calibration=_calibration(model, region, members, charts, progress))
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
    options = resolve_options(model, {})
    ranked = by_priority([own for chart in region.charts for own in chart.samples["leverage"]])
    samples = (
        s for chart in region.charts for s in REDUCTIONS[family(options)].samples(chart, options)
    )
    outside = ranked[~np.isin(ranked, np.concatenate([ranked[:0], *(s.cells for s in samples)]))]
    return outside[:_CHECK_CELLS] if len(outside) else ranked[-_CHECK_CELLS:]


def _calibration(
    model: Model, region: Region, members: list[Member], charts: ChartBuilder, progress: Progress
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
    forces = []
    for run in tracked(range(len(region.runs)), "Calibrating the error estimate", progress):
        member = members[region.runs[run]]
        own = own_request(model, region, run, member, {})
        latent, without = solved(own), held_back(own, run)
        trajectories = {"own": (own, latent[steps]), "gap": (own, latent[steps])}
        forces.append(force_errors(member.run, own, latent))
        if model.follows_runs and model.has_defect:
            # A manifold that lacked the run would hold the others' interpolation in its place.
            baseline = replace(without.using("interpolation"), region=by_step)
            trajectories["gap"] = (baseline, join(list(interpolate(baseline))).latent[steps])
            latent = solved(without)
        found = score(member.run, steps, trajectories)
        errors.append([field.relative.mean() for field in found["own"].values()])
        gaps.append([field.relative.mean() for field in found["gap"].values()])
        signs.append([witness.residual(without, latent), distance(without)])
    tables, margin = [np.array(errors), np.array(gaps), np.array(signs)], None
    if not model.has_defect:
        tables[1] = _UNSEEN * tables[0]
        margin = _margin_errors(predictor, region, charts) if model.follows_runs else None
    baselines = baseline_errors(model, region, members)
    return Calibration(cells, tables[0], tables[1], tables[2], baselines, margin, by_wall(forces))


def by_wall(errors: list[dict[str, float]]) -> dict[str, Floats]:
    return {wall: np.array([own[wall] for own in errors]) for wall in errors[0]}


def _margin_errors(predictor: Predictor, region: Region, charts: ChartBuilder) -> Floats | None:
    """(fields,): the largest on the extra runs that lie furthest out on each side."""
    model, errors = predictor.model, []
    runs = list(charts.exploration.runs(range(1, model.problem.n_steps)))
    if not runs:
        return None
    points = np.array([run.blend.point for run in runs])
    for run in (runs[i] for i in {*points.argmin(axis=0), *points.argmax(axis=0)}):
        request = check_request(model, Query(parameters=model.named(run.blend.point)))
        if request.region is region and not request.inside:
            try:
                latent = predictor.solve(request).trajectory.latent
            except SolveError:
                return np.ones(len(model.problem.fields))
            kept = run.steps[_EARLY::4]
            errors.append(state_errors(request, kept, latent[kept], run.states[_EARLY::4]))
    return np.max(errors, axis=0) if errors else None
