"""Where a time step of CNS-1 goes, and how near the machine's limits its parts are."""

from functools import partial

import numba
import numpy as np

from benchmarks.common import bundle, seconds, study_file, table
from romcore import load_model
from romcore.kernels.compiled import OPTIONS
from romcore.kernels.panels import multiply
from romcore.manifold.decoder import decode_tangents
from romcore.physics.fluxes.residual import evaluate
from romcore.solve.rules.theta import linearise, remember, start
from romcore.solve.stepper import Leg

REPEATS = 200


@numba.njit(**OPTIONS)
def repeat(rule, latent, part):
    for _ in range(REPEATS):
        if part == 0:
            decode_tangents(rule.decoder, latent, 0)
        elif part == 1:
            multiply(rule.lift.panels, 1 + len(latent), rule.decoder.values, rule.lift.rows)
        elif part == 2:
            evaluate(rule.scheme, rule.flow, rule.work.amounts[0], rule.work.outflow[0])
        elif part == 3:
            linearise(rule, latent)
        else:
            remember(rule, latent)


@numba.njit(error_model="numpy")
def divide(values, out):
    """The flux's three divisions and two roots, and nothing else."""
    for _ in range(REPEATS):
        for i in range(len(values)):
            x = values[i]
            out[i] = np.sqrt(1 / x) / np.sqrt(3 / (x + out[i]))


def parts() -> None:
    predictor = load_model(bundle(study_file("cns1")))
    prediction = predictor.predict({"mach": 3.3})
    request, latent = prediction.request, prediction.trajectory.latent[300].astype(float)
    segment = next(predictor.plan(request).between(299, 300))[0]
    leg = Leg(request, 299, 300, np.array([latent, latent]))
    rule, steps = segment.stepper.lay_out(segment.placement.placed, leg)
    start(rule, steps)
    decoder, product, flux, whole, history = (
        1e6 / REPEATS * seconds(partial(repeat, rule, latent, part), 9) for part in range(5)
    )
    step = 1e6 / 625 * float(np.median([predictor.solve(request).solve_seconds for _ in range(9)]))
    rows = {
        "decoder and its tangents": decoder,
        "rows of the basis times the features": product,
        "fluxes, with their derivatives": flux,
        "state and residual rows": whole - decoder - product - flux,
        "old terms for the next step": history,
        "normal equations, second iterations, submesh changes, the defect": step - whole - history,
        "a step": step,
    }
    table(
        [f"{request.options.points} points", "microseconds"],
        ([name, f"{t:.1f}"] for name, t in rows.items()),
    )

    square = np.ones((1024, 1024), np.float32)
    peak = 2 * 1024**3 / seconds(lambda: square @ square, 9) / 1e9
    rate = 2 * rule.lift.panels.size * (1 + len(latent)) / product / 1e3
    lanes = np.ones(8 * len(rule.scheme.stencil.inner.left))
    divider = 1e6 / REPEATS * seconds(lambda: divide(lanes, lanes.copy()), 9)
    print(f"The product runs at {rate:.0f} GFLOP/s; a large sgemm reaches {peak:.0f}.")
    print(f"The fluxes' divisions and roots alone take {divider:.1f} microseconds.\n")
