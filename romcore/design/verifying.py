"""Optimise, run the solver at the optimum, train on that run too, and repeat until they agree."""

from pathlib import Path
from typing import Any

import numpy as np

from romcore.design.build import Build
from romcore.design.loop import Loop
from romcore.design.outcome import describe
from romcore.errors import InputError, SolveError
from romcore.io.inputs.exploring import OptimisationPlan
from romcore.optimisation import optimum
from romcore.optimisation.responses import Responses
from romcore.predict.predictor import Predictor, load_model
from romcore.predict.statistics import named_values
from romcore.resources import percent
from romcore.train.data.dataset import Member
from romcore.train.own_mesh import saved_quantities

MOST_RUNS = 6
# Of the ranges. A run so near to another tells nothing new, but their noise would spoil the model.
_SAME = 0.01


def verify(build: Build, bundle: Path, plan: OptimisationPlan) -> dict[str, Any]:
    """As `optimise`, with `verified`. The bundle is replaced by each better model."""
    predictor, tolerance = load_model(bundle), build.loop.goal.tolerance
    if set(predictor.parameters) != set(build.loop.space.parameters):
        raise InputError(f"{bundle} has other parameters than the study's [design]")
    if not build.loop.journal.rounds:
        raise InputError(f"{build.folder} holds no build; run `romserve build`, or name its --runs")
    if plan.steps not in (None, predictor.model.problem.n_steps - 1):
        raise InputError("the solver runs to its own endTime, so verifying takes no other steps")
    Responses(predictor, plan)  # refuses a wrong name before anything is run
    rounds: list[dict[str, Any]] = []
    with build.begun(bundle, quietly=True) as loop:
        while True:
            found = optimum.optimise(
                predictor, plan, lambda share: loop.progress("Optimising", int(100 * share), 100)
            )
            if not found["feasible"]:
                break
            member, is_new = _run_at(loop, Responses(predictor, plan), found["parameters"])
            rounds.append(last := _compare(predictor, plan, member))
            loop.say(
                f"At {describe(last['parameters'])}, the model and the solver differ by "
                f"{percent(last['difference'])}"
            )
            if last["difference"] <= tolerance or len(rounds) == MOST_RUNS or not is_new:
                break
            predictor = loop.finish(bundle)
    agrees = found["feasible"] and rounds[-1]["difference"] <= tolerance
    if found["feasible"] and not agrees:
        found["warnings"].insert(
            0,
            f"the model and the solver still differ by {percent(rounds[-1]['difference'])} at the "
            f"optimum, which is over the design's tolerance of {100 * tolerance:g}%",
        )
    return found | {"verified": {"agrees": agrees, "runs": rounds}}


def _run_at(loop: Loop, responses: Responses, parameters: dict[str, Any]) -> tuple[Member, bool]:
    """And whether the model has yet to be trained on it."""

    def is_near(member: Member) -> bool:
        values: dict[str, Any] = member.values
        if any(values[name] != own for name, own in responses.plan.parameters.items()):
            return False
        if not all(isinstance(values[name], float) for name in responses.free):
            return False
        return bool(np.abs(responses.place(values) - responses.place(parameters)).max() <= _SAME)

    if not any(map(is_near, loop.members())):
        (entry,) = loop.order([parameters])
        loop.make()
        if entry.failure:
            raise SolveError(f"the solver fails at the optimum, {describe(parameters)}")
    member = next(filter(is_near, loop.members()))
    known = responses.predictor.model.card["provenance"]["training_runs"]
    return member, member.entry.role == "train" and Path(member.entry.case).name not in known


def _compare(predictor: Predictor, plan: OptimisationPlan, member: Member) -> dict[str, Any]:
    """The difference is the largest relative one, among the objectives and the constraints."""
    responses, given = Responses(predictor, plan), member.values.items()
    constant = {name: own for name, own in given if isinstance(own, float)}
    request = responses.request(responses.place(constant))
    model = responses.values(predictor.solve(request))
    saved = named_values(
        request, lambda rows: saved_quantities(request, member.run, rows), responses.names
    )
    solver = saved | constant
    differences = [
        abs(own(model) - own(solver)) / (abs(own(solver)) or 1.0) for own, _ in plan.objectives
    ]
    for own in plan.constraints:  # one that the solver meets anyway need not agree
        size = max(abs(side(solver)) for side in own.sides) or 1.0
        margin = own.margin(solver)
        differences.append((abs(margin) if own.is_equality else -margin) / size)
    texts = {own.text: own for own, _ in plan.objectives}
    return {
        "case": member.entry.case,
        "parameters": request.query.model_dump(mode="json")["parameters"],
        "model": {n: model[n] for n in responses.names} | {t: e(model) for t, e in texts.items()},
        "solver": {n: solver[n] for n in responses.names}
        | {t: e(solver) for t, e in texts.items()},
        "difference": float(np.nan_to_num(differences, nan=1.0).max()),
    }
