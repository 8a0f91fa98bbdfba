"""A steady model's method and error estimate, from leaving each run out of the span in turn."""

from dataclasses import replace
from typing import Any

import numpy as np

from romcore.bundle.model import Calibration, Model
from romcore.errors import SolveError
from romcore.kernels.arrays import Floats
from romcore.predict.baseline import interpolate
from romcore.predict.estimate import distance
from romcore.predict.request import Query, Request, check_request
from romcore.predict.steady import SteadyPlan
from romcore.predict.trajectory import encode
from romcore.progress import Progress, tracked
from romcore.train.data.dataset import Member
from romcore.train.fit.steady import row_scales, without
from romcore.train.tune.calibration import by_wall
from romcore.train.tune.scoring import force_errors, score

_DAMPINGS = (1e-6, 1e-4, 1e-2)
_POINTS = 12  # for each run


def tune_steady(
    model: Model, members: list[Member], residuals: Floats, progress: Progress
) -> tuple[Model, list[dict[str, Any]]]:
    """`residuals` are the unavoidable ones, from which a run's own is left out too."""
    given, region, chart = model.defaults, model.regions[0], model.regions[0].charts[0]
    base = {"points": max(150, _POINTS * len(members)), "damping": _DAMPINGS[0]} | given
    model = replace(model, defaults=base | {"defect": not model.has_dynamics})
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
        found["own"] = request, encode(chart, True, chart.training_states(run))
        scored = score(member.run, range(1), found)
        own_errors.append([field.relative[0] for field in scored.pop("own").values()])
        errors.append([[field.relative[0] for field in own.values()] for own in scored.values()])
        distances.append(distance(left_out))
    table = np.array(errors)  # (runs, trials, fields)
    solved = [name not in ("nut", "rho") for name in model.problem.fields]
    means = np.exp(np.log(table[:, :, solved] + 1e-7).mean(axis=(0, 2)))
    solving = 1 + int(means[1:].argmin())
    best = solving if means[solving] < means[0] else 0
    if "method" in given:
        best = solving * (given["method"] != "interpolation")
    calibration = Calibration(
        chart.samples["leverage"][0].cells[:1],
        np.array(own_errors),
        table[:, solving],
        np.column_stack([left[:, solving], distances]),
        table[:, 0],
        forces=by_wall([own[solving] for own in forces]),
    )
    defaults = model.defaults | trials[solving] | trials[best]
    model = replace(model, regions=(replace(region, calibration=calibration),), defaults=defaults)
    return model, [own | {"error": float(mean)} for own, mean in zip(trials, means, strict=True)]
