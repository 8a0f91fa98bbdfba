"""`romserve build` from a short study, against runs that are drawn afterwards.

python -m benchmarks.build wake|step|steady SEED [RUNS]
"""

import sys
import tomllib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy.stats import qmc

from benchmarks import tutorials
from benchmarks.common import HOME, percent, runs, table, variant
from romcore import RomserveError, train_model
from romcore.design.build import Build
from romcore.design.running import Order, make_runs
from romcore.io.foam.editing import EditedFile
from romcore.predict.predictor import Predictor
from romcore.progress import silent
from romcore.train.data.dataset import Member
from romcore.train.scoring import measure
from rommodels.step import Step
from rommodels.wake.case import Wake

HEAD = 'name = "{}"\nphysics = "incompressible"\n[design]\ncase = "base"\n'
STUDIES = {
    "wake": """budget = 12
[design.parameters.speed]
range = [0.7, 1.4]
patch = "inlet"
field = "U"
shortest_period = 1.0
""",
    "step": """budget = 24
[design.parameters.speed]
range = [6, 14]
patch = "inlet"
field = "U"
shortest_period = 0.07
""",
    "steady": """budget = 40
tolerance = 0.001
[design.parameters]
speed = { range = [5, 20], patch = "inlet", field = "U" }
k = { range = [0.1, 1.5], scale = "log", patch = "inlet", field = "k" }
epsilon = { range = [5, 50], scale = "log", patch = "inlet", field = "epsilon" }
nu = { range = [1e-5, 1e-4], scale = "log", file = "constant/transportProperties", entry = "nu" }
""",
}


def prepare(name: str) -> Build:
    folder = HOME / "builds" / name
    if not (base := folder / "base").exists():
        if name == "steady":
            tutorials.unpack(tutorials.TUTORIALS / "incompressible/simpleFoam/pitzDaily", base)
            control = EditedFile(base / "system/controlDict", base)
            control.set("functions", "{}")  # Debian's build crashes in its streamlines
            control.set("endTime", "500")
            control.save()
            # The tutorial's own test stops a run so early that its noise hides any design's error.
            solution = EditedFile(base / "system/fvSolution", base)
            solution.set("SIMPLE/residualControl", "{}")
            solution.save()
        else:
            {"wake": Wake(), "step": Step()}[name].write(base, {"speed": 1.0}, folder)
    (folder / "study.toml").write_text(HEAD.format(name) + STUDIES[name])
    return Build(folder / "study.toml", None, None, silent, lambda line: print(line, flush=True))


def requests(name: str, build: Build, random: np.random.Generator) -> Iterator[tuple[str, Any]]:
    """Without end. The histories are of other shapes than those that a build draws."""
    space = build.loop.space
    while name == "steady":
        yield "inside", space.constant(random.random(len(space.parameters)))
    (low, high), period = space.parameters["speed"].range, space.parameters["speed"].shortest_period
    times = np.linspace(0, space.end, 201)
    while True:
        calm, rise = random.uniform(low, high - 0.4 * (high - low)), random.uniform(0.5, 1) * period
        knots = np.cumsum([random.uniform(0.1, 0.5) * space.end, rise, rise, 2 * rise])
        peak = random.uniform(calm + 0.4 * (high - low), high)
        yield "gust", _schedule(knots, [calm, peak, peak, calm])
        swing, length = random.uniform(0.2, 0.4) * (high - low), random.uniform(2, 4) * period
        middle = random.uniform(low + swing, high - swing)
        yield "swell", _schedule(times, middle + swing * np.sin(2 * np.pi * times / length))
        if name == "wake":
            yield "outside", {"speed": round(random.uniform(1.08, 1.1) * high, 4)}
            yield "outside", {"speed": round(random.uniform(0.9, 0.92) * low, 4)}


def _schedule(times: Any, values: Any) -> dict[str, Any]:
    return {"speed": {"times": np.round(times, 6).tolist(), "values": np.round(values, 5).tolist()}}


def made(build: Build, label: str, points: list[dict[str, Any]], role: str) -> list[dict[str, Any]]:
    """As a study lists them."""
    orders = [Order(build.folder / f"{label}/{n}.h5", own) for n, own in enumerate(points)]
    for _, failure in make_runs(orders, build.base, build.loop.launcher, silent, ""):
        if failure:
            sys.exit(failure)
    return [
        {"case": f"{label}/{n}.h5", "parameters": own, "role": role} for n, own in enumerate(points)
    ]


def scored(predictor: Predictor, member: Member) -> list[float]:
    """The errors in U and in p's differences, then their bounds. A failure is wholly wrong."""
    try:
        prediction = predictor.predict(member.values)
    except RomserveError:
        return [1.0, 1.0, 0.0, 0.0]
    found, bounds = measure(member.run, prediction), prediction.estimate.bounds
    return [found.fields[0], found.differences["p"], bounds["U"], bounds["p.differences"]]


def row(label: str, predictor: Predictor, members: list[Member]) -> list[object]:
    errors, bounds = np.split(np.array([scored(predictor, own) for own in members]), 2, axis=1)
    figures = (
        " / ".join(map(percent, own)) for own in (errors.mean(0), errors.max(0), bounds.mean(0))
    )
    return [label, len(members), *figures, " / ".join(map(str, (errors <= bounds).sum(axis=0)))]


def hypercube(build: Build) -> Predictor:
    """Trained on as many runs as the build made, its checks included."""
    space, count = build.loop.space, len(build.loop.journal.runs)
    shares = qmc.LatinHypercube(len(space.parameters), seed=0).random(count)
    listed = made(build, "hypercube", [space.constant(own) for own in shares], "train")
    study = variant(build.loop.study, "hypercube", runs=listed)
    return train_model(study, study.with_suffix(".rom"))


def main(name: str, seed: str, count: str = "12") -> None:
    build = prepare(name)
    predictor = build.run(build.folder.with_name("model.rom"))
    print(" ".join(predictor.model.card["verdict"]), predictor.model.card["build"]["rounds"], "\n")
    drawn = list(islice(requests(name, build, np.random.default_rng(int(seed))), int(count)))
    tests = made(build, f"fresh-{seed}", [own for _, own in drawn], "test")
    training = [
        r for r in tomllib.loads(build.loop.study.read_text())["runs"] if r["role"] == "train"
    ]
    members = runs(variant(build.loop.study, "fresh", runs=training + tests)).dataset.with_role(
        "test"
    )
    sorts = {
        sort: [m for m, (own, _) in zip(members, drawn, strict=True) if own == sort]
        for sort, _ in drawn
    }
    rows = [row(sort, predictor, own) for sort, own in sorts.items()]
    if name == "steady":
        rows.append(row("a Latin hypercube's", hypercube(build), members))
    table(
        ["U / p's differences", "runs", "mean", "largest", "mean bound", "within the bound"], rows
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
