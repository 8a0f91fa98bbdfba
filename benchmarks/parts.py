"""Where a time step of CNS-1 goes, and how near the machine's limits its parts are."""

from functools import partial

import numba
import numpy as np
from romcore.solve.system import linearise, remember

from benchmarks.common import bundle, seconds, study_file, table
from romcore import load_model
from romcore.kernels.compiled import OPTIONS
from romcore.manifold.decoder import decode_tangents
from romcore.physics.fluxes.residual import evaluate
from romcore.solve.lift import gather

REPEATS = 200


@numba.njit(**OPTIONS)
def repeat(system, latent, part):
    for _ in range(REPEATS):
        if part == 0:
            decode_tangents(system.decoder, latent, 0)
        elif part == 1:
            gather(system.lift, system.decoder.values, 1 + len(latent))
        elif part == 2:
            evaluate(system.scheme, system.flow, system.work.amounts[0], system.work.outflow[0])
        elif part == 3:
            linearise(system, latent)
        else:
            remember(system, latent)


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
    assert segment.collocation is not None
    system = segment.collocation.system(request.blend, segment.decoder.for_one_solve(), 1)
    linearise(system, latent)
    decoder, product, flux, whole, history = (
        1e6 / REPEATS * seconds(partial(repeat, system, latent, part), 9) for part in range(5)
    )
    step = 1e6 / 625 * float(np.median([predictor.solve(request).solve_seconds for _ in range(9)]))
    rows = {
        "decoder and its tangents": decoder,
        "rows of the basis times the features": product,
        "fluxes, with their derivatives": flux,
        "state, residual rows and normal equations": whole - decoder - product - flux,
        "old terms for the next step": history,
        "second iterations, submesh changes, the defect": step - whole - history,
        "a step": step,
    }
    table(
        [f"{request.options.points} points", "microseconds"],
        ([name, f"{t:.1f}"] for name, t in rows.items()),
    )

    square = np.ones((1024, 1024), np.float32)
    peak = 2 * 1024**3 / seconds(lambda: square @ square, 9) / 1e9
    rate = 2 * system.lift.panels.size * (1 + len(latent)) / product / 1e3
    lanes = np.ones(8 * len(system.scheme.stencil.inner.left))
    divider = 1e6 / REPEATS * seconds(lambda: divide(lanes, lanes.copy()), 9)
    print(f"The product runs at {rate:.0f} GFLOP/s; a large sgemm reaches {peak:.0f}.")
    print(f"The fluxes' divisions and roots alone take {divider:.1f} microseconds.\n")
