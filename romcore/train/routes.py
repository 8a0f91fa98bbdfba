"""The ways from the runs to a tuned model: a liquid's own equations, charts, or a steady span."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from romcore.bundle.model import Model
from romcore.errors import SolveError
from romcore.inputs.options import Options
from romcore.kernels.arrays import Floats
from romcore.predict.request import Query, check_request
from romcore.train.data.dataset import Dataset
from romcore.train.data.discovery import discover_problem
from romcore.train.data.outline import check_quantities, middle_run
from romcore.train.fit.alignment import with_alignment
from romcore.train.fit.carrying import with_carried
from romcore.train.fit.changes import steadier, with_kriging
from romcore.train.fit.charts import ChartBuilder
from romcore.train.fit.dynamics.builder import DynamicsBuilder, with_best_modes
from romcore.train.fit.dynamics.runs import HELD_OUT
from romcore.train.fit.dynamics.scope import obstacle
from romcore.train.fit.exploration import with_own_schemes
from romcore.train.fit.samples import with_fixed_samples, with_leverage
from romcore.train.fit.steady import row_scales, unavoidable_residuals, with_modes, with_sample
from romcore.train.tune.calibration import calibrate
from romcore.train.tune.dynamics import calibrate_dynamics, tune_dynamics
from romcore.train.tune.options import steadiest, tune
from romcore.train.tune.steady import tune_steady

MOST_MISS = 0.05  # of the runs' change, at which their equations count as ours


@dataclass(frozen=True)
class Verdict:
    """Whether the solver's own equations hold on the runs."""

    miss: float | None = None  # over the runs' change, if it was measured
    reason: str | None = None  # why they do not, as words that follow "because"


@dataclass(frozen=True)
class Fitted:
    model: Model
    validation_errors: list[Floats]  # of each autoencoder
    trials: list[dict[str, Any]]
    notes: tuple[str, ...]


def by_equations(
    skeleton: Model, charts: ChartBuilder, dataset: Dataset
) -> tuple[Verdict, Fitted | None]:
    study, progress, members = charts.study, charts.progress, dataset.with_role("train")
    if reason := obstacle(study, charts.runs):
        return Verdict(reason=reason), None
    problem = discover_problem(dataset, study, dataset.fields)
    check_quantities(replace(skeleton, problem=problem))
    builder = DynamicsBuilder(study, skeleton, problem, charts.runs, charts.stages, progress)
    try:
        builder = with_best_modes(builder)
    except np.linalg.LinAlgError:
        return Verdict(reason="the runs hold too few distinct states to fit the equations to"), None
    miss = builder.linear.miss
    if miss is None or miss > MOST_MISS:
        how = (
            "diverge on the runs"
            if miss is None
            else f"miss the runs by {miss:.0%} of their change"
        )
        cause = "a term that romserve lacks, a nut that does not follow U, or too few saved steps"
        return Verdict(miss, f"our equations {how} ({cause})"), None
    model, validation = builder.finished()
    model = with_carried(model, dataset, study.carry, progress)
    model, trials = tune_dynamics(with_alignment(model), builder.extra, progress)
    try:
        model = calibrate_dynamics(model, members, builder.extra, progress)
    except SolveError:
        return Verdict(miss, "without one, the solve diverges on a training run"), None
    count = max(0, len(builder.extra.states) - HELD_OUT)
    note = f"the manifold also learned from {count} extra runs of a linear model of the equations"
    return Verdict(miss), Fitted(model, [validation], trials, (note,) * (count > 0))


def by_charts(skeleton: Model, charts: ChartBuilder, dataset: Dataset) -> Fitted:
    """With extra runs and no defect if a gas allows. The ranks have compressed the runs by now."""
    study, progress, members = charts.study, charts.progress, dataset.with_role("train")
    check_quantities(skeleton)
    regions, interpolant, validation = charts.regions()
    model, found = replace(skeleton, regions=regions, interpolant=interpolant), charts.exploration
    if found.batches:
        model = replace(model, problem=with_own_schemes(model.problem, charts.runs[0]))
    model = with_fixed_samples(with_leverage(model, progress), study.sampling, progress)
    model = with_carried(model, dataset, study.carry, progress)
    if found.count:
        model = with_kriging(model, charts)
        model = steadiest(model, steadier(model, charts), members, progress)
    check_request(model, Query(parameters=members[0].values, options=model.defaults))
    model, trials = tune(model, members, progress, exact=bool(found.batches))
    model = calibrate(with_alignment(model), members, charts, progress)
    note = f"the manifold also learned from {found.count} extra runs, made by the same equations"
    return Fitted(model, validation, trials, (note,) * (found.count > 0))


def by_span(skeleton: Model, charts: ChartBuilder, dataset: Dataset) -> tuple[Verdict, Fitted]:
    study, progress, members = charts.study, charts.progress, dataset.with_role("train")
    reason = obstacle(study.model_copy(update={"solve": Options()}), charts.runs)
    if study.physics == "compressible":
        reason = "romserve lacks the steady equations of a gas's solver"
    problem = charts.problem if reason else discover_problem(dataset, study, dataset.fields)
    check_quantities(replace(skeleton, problem=problem))
    model = with_modes(skeleton, problem, charts.runs, own=not reason)
    model, residuals = (
        with_carried(model, dataset, study.carry, progress),
        unavoidable_residuals(model),
    )
    model = with_sample(model, row_scales(model, residuals), middle_run(model))
    model, trials = tune_steady(model, members, residuals, progress)
    return Verdict(reason=reason), Fitted(model, [], trials, ())


def gas_verdict(model: Model, charts: ChartBuilder) -> Verdict:
    found = charts.exploration
    reason = found.reason or "it then follows the training runs better, or the study asks for one"
    return Verdict(found.miss, reason if model.has_defect or found.reason else None)


def describe(model: Model, verdict: Verdict) -> dict[str, Any]:
    """For the model's description and its report."""
    if model.problem.steady:
        return _describe_steady(model, verdict)
    defect, checked = model.has_defect, model.has_dynamics or verdict.reason is None
    ruled_out = ["schedules"] * (model.follows_runs and not model.schedulable)
    if model.follows_runs and defect:
        ruled_out += ["starting from given fields", "running past the training runs"]
    if model.has_dynamics:
        summary = (
            "The model solves the solver's own equations and has no defect. In short legs along "
            f"the training runs they miss by {verdict.miss:.2%} of the runs' change."
        )
    elif checked:
        summary = (
            "The model solves the solver's own equations and has no defect. On the whole mesh they "
            f"reproduce a training run to {verdict.miss:.3%} of its disturbance."
        )
    elif defect:
        summary = f"The model has a defect, learned from the runs, because {verdict.reason}."
    else:
        summary = f"The model solves romserve's own scheme with no defect; {verdict.reason}."
    if ruled_out and not defect:
        summary += " It takes no schedules."
    elif ruled_out:
        summary += f" That rules out {', '.join(ruled_out[:-1])} and {ruled_out[-1]}."
    return {
        "own": checked,
        "defect": defect,
        "miss": verdict.miss,
        "reason": verdict.reason,
        "rules_out": ruled_out,
        "summary": summary,
    }


def _describe_steady(model: Model, verdict: Verdict) -> dict[str, Any]:
    residual = "the residual of the solver's own steady equations"
    if verdict.reason:
        residual = f"romserve's own steady residual, less the runs', because {verdict.reason}"
    summary = f"The model is steady. By default it minimises {residual}."
    if model.defaults["method"] == "interpolation":
        summary = (
            "The model is steady. By default it interpolates and solves no equation, because that "
            f"did better on runs left out, or the study asks for it. linear-lspg minimises "
            f"{residual}."
        )
    found = {"own": model.has_dynamics, "defect": model.has_defect, "miss": None}
    return found | {"reason": verdict.reason, "rules_out": ["schedules"], "summary": summary}
