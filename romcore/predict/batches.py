"""Many predictions at once in torch, on a GPU if there is one."""

import time
from collections import defaultdict
from functools import partial

import torch

from romcore.errors import RomserveError
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.request import Request
from romcore.predict.rollout import roll_out
from romcore.predict.trajectory import Piece, join
from romcore.reduction.stepping.batch import advance_together


def solve_batch(
    predictor: Predictor, requests: list[Request], device: torch.device
) -> list[Prediction | RomserveError]:
    """A prediction or a failure for each request."""
    groups = defaultdict(list)
    found: dict[Request, Prediction | RomserveError] = {}
    for request in requests:
        if request.kind.stepper(request.region.roms[0], request.options) is None:
            try:
                found[request] = predictor.solve(request)
            except RomserveError as error:
                found[request] = error
        else:
            groups[
                request.region, request.options, request.varies, request.steps[0], request.steps[-1]
            ].append(request)
    for group in groups.values():
        plan, begun = predictor.plan(group[0]), time.perf_counter()
        pieces: dict[Request, list[Piece]] = defaultdict(list)
        for request, piece in roll_out(plan, group, partial(advance_together, device)):
            if isinstance(piece, Piece):
                pieces[request].append(piece)
            else:
                found[request] = piece
        seconds = (time.perf_counter() - begun) / len(group)
        for request in (request for request in group if request not in found):
            found[request] = Prediction(predictor, request, join(pieces[request]), seconds)
    return [found[request] for request in requests]
