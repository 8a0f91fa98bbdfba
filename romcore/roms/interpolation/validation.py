"""Interpolating each run from the others. Their blend takes nothing from that run's modes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from romcore.predict.predictor import Predictor
from romcore.progress import tracked
from romcore.reduction.model import Model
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
        for among, place in tracked(places, "Checking interpolation", training.progress):
            run = region.runs[place]
            member = training.members[run]
            own = own_request(model, region, place, member, {"method": "interpolation"})
            against = partial(measure, member.run)
            yield check(predictor, own, against, run=run, region=number)
            if len(places) > 1:
                fewer = replace(region, alignment=alignment and alignment.without(among))
                request = replace(held_back(own, place), region=fewer)
                yield check(predictor, request, against, run=run, absent=(run,), region=number)
