"""A steady model's method and error estimate, from leaving each run out of the span in turn."""

from dataclasses import replace
from typing import Any

import numpy as np

from romcore.errors import SolveError
from romcore.io.inputs.options import Options
from romcore.kernels.arrays import Floats
from romcore.predict.estimate import distance
from romcore.predict.request import Query, Request, check_request
from romcore.predict.trajectory import encode
from romcore.progress import Progress, tracked
from romcore.reduction.model import Calibration, Model
from romcore.roms.interface import Equations, Fitted
from romcore.roms.interpolation.blending import interpolate
from romcore.roms.steady.fit import (
    row_scales,
    unavoidable_residuals,
    with_modes,
    with_sample,
    without,
)
from romcore.roms.steady.plan import SteadyPlan
from romcore.train.data.dataset import Member
from romcore.train.data.discovery import discover_problem
from romcore.train.data.outline import check_quantities, middle_run
from romcore.train.data.scope import missing_equations, solved_fields
from romcore.train.scoring import force_errors, score
from romcore.train.training import Training
from romcore.train.tuning import Trials, by_wall

_DAMPINGS = (1e-6, 1e-4, 1e-2)
_POINTS = 12  # for each run


def tune_steady(
    model: Model, members: list[Member], residuals: Floats, progress: Progress
) -> tuple[Model, list[dict[str, Any]]]:
    """`residuals` are the unavoidable ones, from which a run's own is left out too."""
    given, region, rom = model.defaults, model.regions[0], model.regions[0].roms[0]
    base = {"points": max(150, _POINTS * len(members)), "damping": _DAMPINGS[0]} | given
    model = replace(model, defaults=base | {"defect": rom.faces is None})
    dampings = [given["damping"]] if "damping" in given else _DAMPINGS
    trials: list[dict[str, Any]] = [
        {"method": "interpolation"},
        *({"method": "linear-lspg", "damping": d} for d in dampings),
    ]
    plans: dict[int, SteadyPlan] = {}
    errors, forces, own_errors, distances = [], [], [], []
    left = np.zeros((len(members), len(trials)))  # of the residual
    for run, member in enumerate(tracked(members, "Leaving each run out", progress)):
        span, blend = without(model, run)
        scales = row_scales(model, residuals[span.runs])
        found: dict[str, tuple[Request, Floats]] = {}
        for number, options in enumerate(trials):
            request = check_request(model, Query(parameters=member.values, options=options))
            left_out = replace(request, blend=blend, weights=blend.weights)
            latent = next(interpolate(left_out)).latent
            if number:
                if number not in plans:
                    plans[number] = SteadyPlan(model, request.options)
                try:
                    piece = plans[number].solve(left_out, span, scales)
                    latent, left[run, number] = piece.latent, piece.residuals[0]
                except SolveError:
                    latent = 0 * latent
            found[str(number)] = request, latent
        forces.append([force_errors(member.run, *pair) for pair in found.values()])
        found["own"] = request, encode(rom, True, rom.training_states(run))
        scored = score(member.run, range(1), found)
        own_errors.append([field.relative[0] for field in scored.pop("own").values()])
        errors.append([[field.relative[0] for field in own.values()] for own in scored.values()])
        distances.append(distance(left_out))
    table = np.array(errors)  # (runs, trials, fields)
    solved = [name not in ("nut", "rho") for name in model.problem.fields]
    error = Trials(lambda options: table[:, trials.index(options), solved] + 1e-7)
    best, solving = (trials.index(min(own, key=error)) for own in (trials, trials[1:]))
    if "method" in given:
        best = solving * (given["method"] != "interpolation")
    calibration = Calibration(
        rom.samples["leverage"][0].cells[:1],
        np.array(own_errors),
        table[:, solving],
        np.column_stack([left[:, solving], distances]),
        table[:, 0],
        forces=by_wall([own[solving] for own in forces]),
    )
    defaults = model.defaults | trials[solving] | trials[best]
    model = replace(model, regions=(replace(region, calibration=calibration),), defaults=defaults)
    return model, error.report()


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
    skeleton = training.skeleton("steady")
    check_quantities(replace(skeleton, problem=problem))
    model = with_modes(skeleton, problem, training.runs, own=not reason)
    model, residuals = training.carrying(model), unavoidable_residuals(model)
    model = with_sample(model, row_scales(model, residuals), middle_run(model))
    model, trials = tune_steady(model, training.members, residuals, training.progress)
    residual = "the residual of the solver's own steady equations"
    if reason:
        residual = f"romserve's own steady residual, less the runs', because {reason}"
    summary = f"The model is steady. By default it minimises {residual}."
    if model.defaults["method"] == "interpolation":
        summary = (
            "The model is steady. By default it interpolates and solves no equation, because that "
            f"did better on runs left out, or the study asks for it. linear-lspg minimises "
            f"{residual}."
        )
    equations = Equations(summary, not reason, None, reason, ("schedules",))
    return Fitted(model, equations, trials=trials)
