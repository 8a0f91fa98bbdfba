"""Interpolating each run from the others. Their blend takes nothing from that run's modes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from romcore.predict.predictor import Predictor
from romcore.reduction.model import Model
from romcore.train.data.dataset import Member
from romcore.train.scoring import measure
from romcore.train.training import Training
from romcore.train.tuning import held_back, own_request
from romcore.train.validation import Check, check


def interpolation_checks(model: Model, training: Training) -> Iterator[Check]:
    """A steady model has checked it beside its solve, on the same folds."""
    predictor = Predictor(model)
    for number, region in enumerate(() if model.problem.steady else model.regions):
        alignment, every = region.alignment, range(len(region.runs) * (model.histories is None))
        places = list(enumerate(alignment.blended if alignment else every))
        work = partial(_on_run, predictor, training.members, number, len(places) > 1)
        for found in training.ranks.map(work, places, "Checking interpolation", training.progress):
            yield from found


def _on_run(
    predictor: Predictor, members: list[Member], number: int, has_others: bool, at: tuple[int, int]
) -> list[Check]:
    """`at` is the run's place among those that are blended, and among its region's."""
    (among, place), region = at, predictor.model.regions[number]
    run, alignment = region.runs[place], region.alignment
    own = own_request(predictor.model, region, place, members[run], {"method": "interpolation"})
    against = partial(measure, members[run].run)
    found = [check(predictor, own, against, run=run, region=number)]
    if has_others:
        fewer = replace(region, alignment=alignment and alignment.without(among))
        request = replace(held_back(own, place), region=fewer)
        found.append(check(predictor, request, against, run=run, absent=(run,), region=number))
    return found
