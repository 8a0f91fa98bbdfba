"""Studies and bundles under ROMSERVE_HOME, made once and shared by the benchmarks."""

import os
import statistics
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from romcore.predict.predictor import Predictor
from romcore.predict.request import Query, Request
from romcore.progress import silent
from romcore.train import own_mesh
from romcore.train.data.dataset import Member
from romcore.train.ranks import Ranks
from romcore.train.scoring import score
from romcore.train.training import Training, prepare
from rommodels.catalogue import shipped_study
from rommodels.simulate import Solver, simulate
from romworker.settings import read_settings

HOME = read_settings().home
RESULTS = HOME / "benchmarks"
WORK = RESULTS / "work"
FIGURES = Path(__file__).parent.parent / "docs/figures"
ROMSERVE = [sys.executable, "-m", "romcli"]


def study_file(
    name: str, solver: Solver = "openfoam", needed: list[dict[str, Any]] | None = None
) -> Path:
    """It lists the shipped runs. If some are `needed`, shipped or not, only those are made."""
    shipped, folder = shipped_study(name), HOME / "studies" / f"{name}-{solver}"
    path = simulate(replace(shipped, runs=needed or shipped.runs), solver, folder)
    return variant(path, path.stem, runs=shipped.runs)


def variant(study: Path, label: str, **changes: Any) -> Path:
    """The study with some tables replaced, or removed by None."""
    settings = tomllib.loads(study.read_text()) | changes
    path = study.with_name(f"{label}.toml")
    path.write_text(
        tomli_w.dumps({key: value for key, value in settings.items() if value is not None})
    )
    return path


def bundle(study: Path) -> Path:
    """Train with the command line, unless that has been done, and print what it cost."""
    path = RESULTS / f"{study.parent.name}-{study.stem}.rom"
    if not path.exists():
        start = time.perf_counter()
        command = [*ROMSERVE, "train", str(study), "-o", str(path), "--work", str(WORK)]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=sys.stderr).pid, 0)
        if status:
            sys.exit(f"training {study} failed")
        seconds, gigabytes = time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
        print(f"Trained {path.stem} in {seconds:.0f} s, with a peak of {gigabytes:.2f} GB\n")
    return path


def runs(study: Path) -> Training:
    return prepare(study, WORK, Ranks(), silent)


def pressure_error(
    predictor: Predictor, member: Member, options: dict[str, Any]
) -> tuple[float, float, int]:
    """The mean error in p over every fifth step, the solve's seconds, and its evaluations."""
    prediction = predictor.predict(member.values, options=options)
    steps = range(5, len(prediction.steps), 5)
    found = score(
        member.run, steps, {"": (prediction.request, prediction.trajectory.latent[steps])}
    )
    return (
        float(found[""]["p"].relative.mean()),
        prediction.solve_seconds,
        prediction.trajectory.evaluations,
    )


def pair_of_errors(member: Member, request: Request, latent: Any) -> str:
    """In U and in p, of a trajectory that ends with the run."""
    steps = range(len(member.run.times) - len(latent), len(member.run.times))
    found = score(member.run, steps, {"": (request, latent)})[""]
    return " / ".join(percent(found[name].relative.mean()) for name in "Up")


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def percent(share: float) -> str:
    return f"{100 * share:.3g}"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(map(str, header)) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def saved_quantities(predictor: Predictor, member: Member) -> dict[str, Any]:
    """The model's forces and means, taken on the solver's own fields."""
    steps = None if predictor.model.problem.steady else len(member.run.times) - 1
    request = predictor.check(Query(parameters=member.values, steps=steps))
    return own_mesh.saved_quantities(request, member.run)


def training_run(point: dict[str, float]) -> dict[str, Any]:
    label = "-".join(f"{name}-{value:g}" for name, value in point.items())
    return {"case": f"runs/{label}.h5", "parameters": point, "role": "train"}
