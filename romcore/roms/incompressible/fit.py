"""From the runs to a tuned model, if the solver's equations hold on them."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from romcore.errors import SolveError
from romcore.fv.problem import Problem
from romcore.kernels.arrays import Floats
from romcore.predict.predictor import Predictor
from romcore.predict.request import resolve_options
from romcore.progress import silent
from romcore.reduction.model import Model
from romcore.roms.incompressible.builder import DynamicsBuilder
from romcore.roms.incompressible.diagnosis import diagnose
from romcore.roms.incompressible.manifold import with_manifold
from romcore.roms.incompressible.modes import most_modes
from romcore.roms.incompressible.pressure import fit_correction, with_correction
from romcore.roms.incompressible.rollouts import HELD_OUT, ExtraRuns, extra_runs
from romcore.roms.incompressible.truncation import with_best_modes
from romcore.roms.incompressible.tuning import tune_dynamics
from romcore.roms.incompressible.validation import SUMMARY, dynamics_checks, with_check_cells
from romcore.roms.interface import Declined, Equations, Fitted, Validation
from romcore.roms.table import LSPG
from romcore.train.data.discovery import discover_problem
from romcore.train.data.outline import check_quantities
from romcore.train.data.scope import missing_equations, solved_fields
from romcore.train.training import Training

MOST_ERROR = 0.05  # of the runs' change, at which their equations count as ours
_MOST_EDDY_MISS = 0.1
_MOST_TRUNCATION = 0.15  # the same, if they hold on the saved fields: a defect would do no better


def fit_incompressible(training: Training, *, draft: bool = False) -> Fitted | Declined:
    """With the turbulence model's own equations if they hold, and else with a learned nut."""
    if reason := missing_equations(training.study, training.runs):
        return Declined(reason)
    declined: list[Declined] = []
    for fields in solved_fields(training.dataset):
        problem = discover_problem(training.dataset, training.study, fields, exact=True)
        found = _fit(training, problem, draft)
        if isinstance(found, Fitted):
            notes = (
                f"the turbulence model is not solved, because {own.reason}" for own in declined
            )
            return replace(found, notes=(*found.notes, *notes))
        declined.append(found)
    return declined[0]


def _fit(training: Training, problem: Problem, draft: bool) -> Fitted | Declined:
    study, progress = training.study, training.progress
    skeleton = training.outline("incompressible")
    check_quantities(replace(skeleton, problem=problem))
    most = most_modes(study, turbulent=bool(problem.turbulence)) // (2 if draft else 1)
    builder = DynamicsBuilder(
        study, skeleton, problem, training.runs, training.stages, training.ranks, progress, most
    )
    if problem.turbulence and (miss := builder.eddy_miss()) > _MOST_EDDY_MISS:
        return Declined(
            f"the saved nut on the boundary is {miss:.0%} from that of the wall functions, whose "
            "iteration the solver may not have converged"
        )
    try:
        builder = with_best_modes(builder)
    except np.linalg.LinAlgError:
        return Declined("the runs hold too few distinct states to fit the equations to")
    error = builder.linear.deviation
    if error is None or error > MOST_ERROR:
        holds, text = diagnose(builder.linear_model, training.runs, training.ranks)
        if error is None:
            return Declined(f"our equations diverge on the runs. {text}")
        if error > _MOST_TRUNCATION or not holds:
            return Declined(
                f"our equations miss the runs by {error:.0%} of their change. {text}", error
            )
    if draft:
        return Fitted(_linear_alone(builder), Equations("A draft.", True, error))
    model, validation = with_manifold(builder)
    model, trials = tune_dynamics(training.carrying(model), progress)
    predictor, default = Predictor(model), resolve_options(model, {}).method
    work = partial(_correction, predictor, builder.extra)
    corrections = training.ranks.map(work, LSPG, "Correcting the pressure", progress)
    for method, found in zip(LSPG, list(corrections), strict=True):
        if not isinstance(found, SolveError):
            model = with_correction(model, found, linear=method == "linear-lspg")
        elif method == default:
            return Declined("without one, the solve diverges on a training run", error)
    count = max(0, len(builder.extra.states) - HELD_OUT)
    note = f"the manifold also learned from {count} extra runs of a linear model of the equations"
    summary = (
        "The model solves the solver's own equations and has no defect. In short rollouts along "
        f"the training runs they miss by {error:.2%} of the runs' change."
    )
    equations = Equations(summary, True, error)
    checks = Validation(partial(dynamics_checks, builder.linear, builder.extra, training), SUMMARY)
    return Fitted(
        with_check_cells(model),
        equations,
        error,
        [validation],
        trials,
        (note,) * (count > 0),
        checks,
    )


def _correction(predictor: Predictor, extra: ExtraRuns, method: str) -> Floats | SolveError | None:
    try:
        return fit_correction(predictor, {"method": method}, extra, silent)
    except SolveError as error:
        return error


def _linear_alone(builder: DynamicsBuilder) -> Model:
    """With no manifold and no tuning."""
    model, options = builder.linear_model, {"method": "linear-lspg"}
    model = with_check_cells(
        replace(model, defaults=model.defaults | model.linear_defaults | options)
    )
    extra = extra_runs(
        model, HELD_OUT // 2, builder.study.manifold.seed, builder.ranks, builder.progress
    )
    with suppress(SolveError):
        matrix = fit_correction(Predictor(model), options, extra, builder.progress)
        model = with_correction(model, matrix, linear=True)
    return model
