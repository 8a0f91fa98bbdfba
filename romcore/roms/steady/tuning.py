"""A steady model's options and checks, from leaving each run out of the span in turn."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from romcore.errors import SolveError
from romcore.io.inputs.options import Options
from romcore.kernels.arrays import Floats
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Query, check_request
from romcore.reduction.model import Model
from romcore.roms.interface import Equations, Fitted, Validation
from romcore.roms.interpolation.blending import interpolate
from romcore.roms.steady.fit import (
    row_scales,
    unavoidable_residuals,
    with_sample,
    without,
)
from romcore.roms.steady.modes import with_modes
from romcore.roms.steady.plan import SteadyPlan
from romcore.train.data.dataset import Member
from romcore.train.data.discovery import discover_problem
from romcore.train.data.outline import check_quantities, middle_run
from romcore.train.data.scope import missing_equations, solved_fields
from romcore.train.scoring import measure
from romcore.train.training import Training
from romcore.train.tuning import Trials
from romcore.train.validation import Check, own_checks

_DAMPINGS = (1e-6, 1e-4, 1e-2)
_POINTS = 12  # for each run


def tune_steady(
    model: Model, training: Training, residuals: Floats
) -> tuple[Model, list[dict[str, Any]], list[Check]]:
    """`residuals` are the unavoidable ones, from which a run's own is left out too."""
    given, rom, members = model.defaults, model.regions[0].roms[0], training.members
    base = {"points": max(150, _POINTS * len(members)), "damping": _DAMPINGS[0]} | given
    model = replace(model, defaults=base | {"defect": rom.faces is None})
    dampings = [given["damping"]] if "damping" in given else _DAMPINGS
    trials: list[dict[str, Any]] = [
        {"method": "interpolation"},
        *({"method": "linear-lspg", "damping": d} for d in dampings),
    ]
    work = partial(_left_out, Predictor(model), members, residuals, trials)
    by_run = training.ranks.map(
        work, range(len(members)), "Leaving each run out", training.progress
    )
    checks = list(chain.from_iterable(by_run))
    table = np.reshape([found.measured.fields for found in checks], (len(members), len(trials), -1))
    solved = [name not in ("nut", "rho") for name in model.problem.fields]
    error = Trials(lambda options: table[:, trials.index(options), solved] + 1e-7)
    best, solving = (trials.index(min(own, key=error)) for own in (trials, trials[1:]))
    if "method" in given:
        best = solving * (given["method"] != "interpolation")
    model = replace(model, defaults=model.defaults | trials[solving] | trials[best])
    return model, error.report(), checks[:: len(trials)] + checks[solving :: len(trials)]


def _left_out(
    predictor: Predictor,
    members: list[Member],
    residuals: Floats,
    trials: list[dict[str, Any]],
    run: int,
) -> list[Check]:
    model, member, checks = predictor.model, members[run], []
    span, blend = without(model, run)
    scales = row_scales(model, residuals[span.runs])
    absent = tuple(np.setdiff1d(range(len(members)), span.runs).tolist())
    for options in trials:
        request = check_request(model, Query(parameters=member.values, options=options))
        left_out = replace(request, blend=blend, weights=blend.weights)
        piece = next(interpolate(left_out))
        if request.options.solves:
            plan = predictor.shared(request.options, partial(SteadyPlan, model, request.options))
            try:
                piece = plan.solve(left_out, span, scales)
            except SolveError:
                piece = piece._replace(latent=0 * piece.latent)
        measured = measure(member.run, Prediction(predictor, left_out, piece, 0.0))
        residual = float(piece.residuals[0])
        checks.append(Check(options["method"], request.history, residual, measured, run, absent))
    return checks


def fit_steady(training: Training) -> Fitted:
    study, dataset = training.study, training.dataset
    reason = missing_equations(study.model_copy(update={"solve": Options()}), training.runs)
    if study.physics == "compressible":
        reason = "romserve lacks the steady equations of a gas's solver"
    problem = (
        training.problem
        if reason
        else discover_problem(dataset, study, next(solved_fields(dataset)), exact=True)
    )
    skeleton = training.skeleton("steady") if reason else training.outline("steady")
    check_quantities(replace(skeleton, problem=problem))
    model = with_modes(skeleton, problem, training, own=not reason)
    model, residuals = training.carrying(model), unavoidable_residuals(model)
    model = with_sample(model, row_scales(model, residuals), middle_run(model))
    model, trials, checks = tune_steady(model, training, residuals)
    residual = "the residual of the solver's own steady equations"
    if reason:
        residual = f"romserve's own steady residual, less the runs', because {reason}"
    summary = f"The model is steady. Its solve minimises {residual}."
    if model.defaults["method"] == "interpolation" and not model.automatic:
        summary = (
            "The model is steady. By default it interpolates and solves no equation, because that "
            f"did better on runs left out, or the study asks for it. linear-lspg minimises "
            f"{residual}."
        )
    equations = Equations(summary, not reason, None, reason, ("schedules",))
    validation = Validation(
        lambda whole: [*own_checks(whole, training, ["interpolation", "linear-lspg"]), *checks],
        "Each was left out of the modes and the weights; on a grid, with its row and its column.",
    )
    return Fitted(model, equations, trials=trials, validation=validation)
