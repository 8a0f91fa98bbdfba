"""`auto` against each method, and the error estimate and its bound against the true error.

python -m benchmarks.reliability SEED [STUDY ...]

The seed draws each study's test runs: a quarter outside the range, and where the case can have
them, half under histories. Another seed gives runs that nothing has seen. `mixer` needs m4.
"""

import sys
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import tutorials
from benchmarks.common import HOME, bundle, percent, runs, table, variant
from benchmarks.wake import COARSE
from romcore import RomserveError, SolveError, load_model
from romcore.predict.estimate import LARGE
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query
from romcore.roms.table import methods_of
from romcore.train.data.dataset import Member
from romcore.train.scoring import measure
from rommodels.catalogue import shipped_study
from rommodels.simulate import simulate

# Each study, with the parameter that its case can vary in time, and its duration.
STUDIES: dict[str, tuple[str, float] | None] = {
    "cavity": ("lid", 0.5),
    "elbow": ("main", 10.0),
    "turbulent-cavity": ("lid", 2.0),
    "blockage": ("speed", 30.0),
    "wake": ("speed", 7.0),
    "demo": ("mach", 2.4),
    "hot-room": None,
    "oblique-shock": None,
    "mixer": None,
    "pitz-daily": None,
    "air-foil": None,
    "polar": None,
}
RUNS = 17
INSIDE, OUTSIDE, VARYING = "inside", "outside", "histories"


class Result(NamedTuple):
    sort: str
    method: str  # that `auto` took
    errors: dict[str, np.ndarray]  # by method, of U and of p's differences
    measures: np.ndarray  # (3, measures): auto's true errors, their estimates and their bounds
    warned: bool


def draw(name: str, training: list[dict[str, Any]], seed: int, count: int) -> Iterator[dict]:
    random, scheduled = np.random.default_rng([seed, *name.encode()]), STUDIES[name]
    box = {n: (min(p[n] for p in training), max(p[n] for p in training)) for n in training[0]}
    for number in range(count):
        point: dict[str, Any] = {n: float(f"{random.uniform(*own):.5g}") for n, own in box.items()}
        if number % 4 == 0:
            low, high = box[chosen := str(random.choice(list(box)))]
            way = random.uniform(0.03, 0.2) * (high - low)
            value = high + way if random.random() < 0.5 else max(low - way, low / 2 or -way)
            point[chosen] = float(f"{value:.5g}")
        elif number % 2 and scheduled:
            lengths = random.uniform(1, 3, random.integers(2, 7))
            times = np.append(0, np.cumsum(lengths)) / lengths.sum() * scheduled[1]
            values = random.uniform(*box[scheduled[0]], len(times))
            point[scheduled[0]] = {
                "times": times.round(4).tolist(),
                "values": values.round(4).tolist(),
            }
        yield point


def prepare(name: str, seed: int, count: int = RUNS) -> tuple[Path, list[Member]]:
    """The study, and the drawn runs."""
    if name in tutorials.STUDIES:
        study, (source, solve, training, _) = (
            tutorials.tutorial_study(name),
            tutorials.STUDIES[name],
        )
        points = list(draw(name, training, seed, count))
        cases = [f"drawn-{seed}-{number}" for number in range(count)]
        for case, point in zip(cases, points, strict=True):
            if not (study.parent / case).exists():
                solve(
                    partial := tutorials.unpack(tutorials.TUTORIALS / source, study.parent / "new"),
                    **point,
                )
                partial.rename(study.parent / case)
    else:
        shipped, solver = shipped_study(name), "builtin" if name == "demo" else "openfoam"
        kept = [run for run in shipped.runs if run["role"] == "train"]
        shipped = replace(shipped, runs=kept, case=COARSE if name == "wake" else shipped.case)
        folder = HOME / "studies" / f"{name}-reliability"
        study = simulate(shipped, solver, folder)
        points = list(draw(name, [run["parameters"] for run in kept], seed, count))
        cases = [f"runs/drawn-{seed}-{number}.h5" for number in range(count)]
        drawn = [{"case": case, "parameters": own} for case, own in zip(cases, points, strict=True)]
        simulate(replace(shipped, runs=drawn), solver, folder)
    listed = [run for run in tomllib.loads(study.read_text())["runs"] if run["role"] == "train"]
    listed += [
        {"case": case, "parameters": own, "role": "test"}
        for case, own in zip(cases, points, strict=True)
    ]
    return study, runs(variant(study, f"drawn-{seed}", runs=listed)).dataset.with_role("test")


def result(predictor: Predictor, member: Member) -> Result:
    """A solve that fails counts as wrong by the whole field."""
    errors, fields = {}, predictor.model.problem.fields
    request = predictor.check(Query(parameters=member.values))
    sort = VARYING if request.varies else INSIDE if request.inside else OUTSIDE
    measures, warned = np.ones((3, 2)), True
    for method in methods_of(predictor.model):
        try:
            prediction = predictor.predict(member.values, options={"method": method})
        except RomserveError as error:
            errors |= {method: np.ones(2)} if isinstance(error, SolveError) else {}
            continue
        found = measure(member.run, prediction)
        true = dict(zip(fields, found.fields, strict=True)) | {
            "p.differences": found.differences["p"]
        }
        errors[method] = np.array([true["U"], true["p.differences"]])
        if method == request.options.method:
            gauges = predictor.gauges(request).forces
            true |= {f"{own.name}.force": found.forces[own.force.patch] for own in gauges}
            estimate = prediction.estimate
            names = ["U", "p.differences", *(n for n in true if n not in ("U", "p.differences"))]
            measures = np.array(
                [[own[n] for n in names] for own in (true, estimate.errors, estimate.bounds)]
            )
            warned = bool(estimate.warnings())
    return Result(sort, request.options.method, errors, measures, warned)


def typical(results: list[Result], method: str | None) -> float:
    """The geometric mean over the runs, of U and p's differences. Without a method, auto's."""
    return float(np.exp(np.mean([np.log(own.errors[method or own.method]) for own in results])))


def choices(name: str, results: list[Result]) -> list[object]:
    """Each method is compared with `auto` on the runs that it can serve."""
    row: list[object] = [name, ", ".join(sorted({own.method for own in results}))]
    ratios = {}
    for method in dict.fromkeys(method for own in results for method in own.errors):
        served = [own for own in results if method in own.errors]
        ratios[method] = typical(served, None) / typical(served, method)
    best = max(ratios, key=ratios.__getitem__)
    return [*row, f"{ratios[best]:.2f} ({best})", f"{ratios['interpolation']:.2f}"]


def spread(results: list[Result], method: str | None) -> str:
    """The medians in U and p's differences."""
    found = [
        own.errors[method or own.method] for own in results if (method or own.method) in own.errors
    ]
    return " / ".join(f"{100 * own:.2g}" for own in np.median(found, axis=0)) if found else ""


def honesty(name: str, results: list[Result], part: slice) -> list[object]:
    true, estimates, bounds = np.hstack([own.measures[:, part] for own in results])
    shares = true <= bounds, np.abs(np.log(estimates / true)) <= np.log(2)
    silent = sum(own.measures[0, part].max(initial=0) > LARGE and not own.warned for own in results)
    return [
        name,
        len(results),
        percent(shares[0].mean()),
        f"{np.median(bounds / true):.1f}",
        percent(shares[1].mean()),
        silent,
    ]


def report(found: dict[str, list[Result]]) -> None:
    header = ["study", "auto took", "over the best method", "over interpolation"]
    table(header, (choices(*pair) for pair in found.items()))
    methods = [None, "interpolation", "linear-lspg", "corrected-lspg", "nm-lspg"]
    groups = {
        (name, sort): [own for own in results if own.sort == sort]
        for name, results in found.items()
        for sort in (INSIDE, OUTSIDE, VARYING)
    }
    rows = (
        [*key, len(own), *(spread(own, m) for m in methods)] for key, own in groups.items() if own
    )
    table(["study", "requests", "runs", "auto", *methods[1:]], rows)
    everything = [own for results in found.values() for own in results]
    sorts = {
        sort: [own for own in everything if own.sort == sort] for sort in (INSIDE, OUTSIDE, VARYING)
    }
    rows = [
        honesty(name, own, slice(2))
        for name, own in (found | sorts | {"all": everything}).items()
        if own
    ]
    rows.append(honesty("all, other fields and forces", everything, slice(2, None)))
    header = ["U and p's differences", "runs", "bound holds, %", "median bound / error"]
    table([*header, "estimate within 2 times, %", "over 10% and silent"], rows)


def main() -> None:
    found = {}
    for name in sys.argv[2:] or STUDIES:
        study, members = prepare(name, int(sys.argv[1]))
        predictor = load_model(bundle(study))
        found[name] = [result(predictor, member) for member in members]
    report(found)


if __name__ == "__main__":
    main()
