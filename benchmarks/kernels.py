"""Where the stage of an incompressible solve spends its time, beside what the machine can do.

python -m benchmarks.kernels BUNDLE
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.common import seconds, table
from romcore import load_model
from romcore.kernels.loops import by_module
from romcore.kernels.quantised import multiply
from romcore.predict.request import Query
from romcore.predict.rollout import Solve
from romcore.predict.trajectory import opening
from romcore.reduction.stepping.loop import advance
from romcore.reduction.stepping.stepper import ENSEMBLE
from romcore.roms.incompressible.tabulated import Tabulated


def timed(work: Callable[[], object]) -> float:
    work()
    return seconds(work, 101)


def main(bundle: str) -> None:
    predictor = load_model(bundle)
    points = map(predictor.model.named, np.linspace(*predictor.model.box, ENSEMBLE))
    options = {"method": "linear-lspg"}
    queries = [Query(parameters=own, options=options) for own in points]
    request = predictor.check(queries[ENSEMBLE // 2])
    plan, solve = predictor.plan(request), Solve(request, opening(request)[1])
    steps = solve.lay_out(plan, segment := plan.segments[0], segment.start, segment.end)
    advance([solve.rule], plan.newton(segment), [steps])
    terms, work, tables = solve.rule.terms, solve.rule.work, solve.rule.tables
    if isinstance(terms, Tabulated):  # it reads one of a face's two sides
        read = sum(own.fluxes.rows.size + own.table.rows.size // 2 for own in terms.convected)
    else:
        read = sum(own.matrix.rows.size for own in terms.readers)
    others = [*tables.remainder, tables.recurrence]
    vector = np.ones(max(own.sources.max() for own in others) + 1, "f4")
    calls = [partial(multiply, own, vector, np.zeros(len(own.rows), "f4")) for own in others]
    count = sum(own.rows.size for own in others)
    stages = predictor.solve(request).trajectory.evaluations
    parts = {
        f"the sample's outflow, by {type(terms).__name__.lower()} terms": (
            read,
            timed(partial(by_module("sample"), terms, work.both, work.sampled)),
        ),
        "kriging and the time scheme": (count, timed(lambda: [call() for call in calls])),
        "all of it": (read + count, seconds(partial(predictor.solve, request), 5) / stages),
    }
    stream, square = np.ones(((read + count) // 512, 256), "f4"), np.ones((2000, 2000), "f4")
    bandwidth = stream.nbytes / timed(partial(np.matmul, stream, stream[0]))
    arithmetic = 2000**3 / seconds(partial(np.matmul, square, square), 3)
    print(f"BLAS reads {bandwidth / 1e9:.0f} GB/s, and does {arithmetic / 1e9:.0f} G products/s\n")
    table(
        ["a stage", "MB", "microseconds", "of the bandwidth", "of the arithmetic"],
        (
            [
                name,
                f"{size / 5e5:.1f}",
                round(1e6 * time),
                f"{2 * size / time / bandwidth:.0%}",
                f"{size / time / arithmetic:.0%}",
            ]
            for name, (size, time) in parts.items()
        ),
    )
    requests = list(map(predictor.check, queries))
    turns = [
        [seconds(partial(predictor.solve_all, own)) / len(own) for own in (requests, [request])]
        for _ in range(7)
    ]
    together, alone = np.median(turns, axis=0)  # they take turns, because the machine drifts
    print(f"Each of {ENSEMBLE} together takes {together / alone:.2f} of {1e3 * alone:.0f} ms\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
