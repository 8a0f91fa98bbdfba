"""Where the stage of an incompressible solve spends its time, beside what the machine can do.

python -m benchmarks.kernels BUNDLE
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.common import seconds, table
from romcore import load_model
from romcore.fv.equations.residual import evaluate
from romcore.kernels.quantised import multiply
from romcore.predict.rollout import Solve
from romcore.predict.trajectory import opening

BATCH = 32


def timed(work: Callable[[], object]) -> float:
    work()
    return seconds(work, 41)


def main(bundle: str) -> None:
    predictor = load_model(bundle)
    values = predictor.model.named(predictor.model.box.mean(axis=0))
    request = predictor.predict(values, options={"method": "linear-lspg"}).request
    plan, solve = predictor.plan(request), Solve(request, opening(request)[1])
    solve.lay_out(plan, segment := plan.segments[0], segment.start, segment.end)
    rule = solve.rule
    matrices = [
        *(own.matrix for own in rule.readers),
        rule.tables.remainder,
        rule.tables.recurrence,
    ]
    calls = [
        partial(
            multiply,
            own,
            np.ones(own.sources.max() + 1, "f4"),
            np.zeros(own.columns.shape[1], "f4"),
        )
        for own in matrices
    ]
    products = timed(lambda: [call() for call in calls])
    equations = timed(partial(evaluate, rule.scheme, rule.flow, rule.work.outflow))
    size, count = (sum(getattr(own.columns, n) for own in matrices) for n in ("nbytes", "size"))
    stream, square = np.ones((size // 1024, 256), "f4"), np.ones((2000, 2000), "f4")
    bandwidth = stream.nbytes / timed(partial(np.matmul, stream, stream[0]))
    arithmetic = 2000**3 / seconds(partial(np.matmul, square, square), 3)
    wide = np.ones((256, count // 256), "f4")
    batched = timed(partial(np.matmul, np.ones((BATCH, 256), "f4"), wide)) / BATCH
    whole = seconds(partial(predictor.solve, request), 3)
    stages = predictor.solve(request).trajectory.evaluations
    print(f"BLAS reads {bandwidth / 1e9:.0f} GB/s, and does {arithmetic / 1e9:.0f} G products/s\n")
    table(
        ["a stage", "microseconds", "of the bandwidth", "of the arithmetic"],
        [
            [
                f"its matrices, {size / 1e6:.1f} MB",
                round(1e6 * products),
                f"{size / products / bandwidth:.0%}",
                f"{count / products / arithmetic:.0%}",
            ],
            [
                f"as many products by BLAS, for each of {BATCH} requests",
                round(1e6 * batched),
                "",
                f"{count / batched / arithmetic:.0%}",
            ],
            [f"the equations on {len(rule.flow.now.cells)} cells", round(1e6 * equations), "", ""],
            ["all of it", round(1e6 * whole / stages), "", ""],
        ],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
