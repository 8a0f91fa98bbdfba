"""The baseline: the training runs' coefficients, weighted. No equation is solved."""

from collections.abc import Iterator

import numpy as np

from romcore.predict.request import Request
from romcore.predict.trajectory import Piece, encode, opening


def interpolate(request: Request) -> Iterator[Piece]:
    yield opening(request)[0]  # which is all of a steady model's
    runs, alignment = np.flatnonzero(request.weights), request.region.alignment
    for chart, start, end in request.region.spans(request.steps[-1]):
        steps = slice(start + 1 - chart.first, end + 1 - chart.first)
        if alignment:
            every = alignment.blend(chart.training_states(), chart.first, request.blend.point)
            coefficients = every[steps]
        else:
            own = chart.training_states(runs, steps)
            coefficients = np.tensordot(request.weights[runs], own, axes=1)
        latent = encode(chart, True, coefficients).astype(np.float32)
        yield Piece(start + 1, latent, np.zeros(end - start, np.float32))
