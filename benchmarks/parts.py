"""Where a time step of CNS-1 goes, and how near the machine's limits its parts are."""

from functools import partial

import numpy as np

from benchmarks.common import bundle, seconds, study_file, table
from romcore import load_model
from romcore.fv.fluxes.explicit import midpoint_change
from romcore.kernels.compiled import kernel
from romcore.kernels.quantised import multiply
from romcore.reduction.stepping.stepper import Rollout
from romcore.roms.compressible.midpoint import begin, linearise

REPEATS = 200


@kernel
def repeat(rule, steps, part):
    for _ in range(REPEATS):
        if part == 0:
            multiply(rule.tables.basis, rule.scratch.features, rule.scratch.decoded)
        elif part == 1:
            midpoint_change(rule.explicit, rule.time_step)
        elif part == 2:
            begin(rule, steps, 0)
        else:
            linearise(rule, steps.path[1])


def parts() -> None:
    predictor = load_model(bundle(study_file("cns1")))
    prediction = predictor.predict({"mach": 3.3}, options={"method": "nm-lspg"})
    request, latent = prediction.request, prediction.trajectory.latent[300].astype(float)
    segment = next(predictor.plan(request).between(299, 300))[0]
    rollout = Rollout(request, 299, 300, np.array([latent, latent]))
    rule, steps = segment.stepper.lay_out(segment.placement.placed, rollout)
    begin(rule, steps, 0)
    product, flux, change, iteration = (
        1e6 / REPEATS * seconds(partial(repeat, rule, steps, part), 9) for part in range(4)
    )
    step = 1e6 / 625 * float(np.median([predictor.solve(request).solve_seconds for _ in range(9)]))
    rows = {
        "rows of the basis times the features": product,
        "the equations on the submesh": flux,
        "decoder, kriging and the target": change - product - flux,
        "one iteration's decoder and tangents": iteration,
        "further iterations, and Python between segments": step - change - iteration,
        "a step": step,
    }
    table(
        [f"{request.options.points} points", "microseconds"],
        ([name, f"{t:.1f}"] for name, t in rows.items()),
    )

    values = rule.tables.basis.rows.size
    matrix, vector = np.ones((values // 64, 64), np.float32), np.ones(64, np.float32)
    bare = 1e6 * seconds(lambda: matrix @ vector, 999)
    print(f"BLAS takes {bare:.1f} microseconds for a float32 product of that size.")
    print(f"The equations take {1e3 * flux / len(rule.reference):.0f} ns for each cell.\n")
