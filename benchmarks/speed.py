"""Solve times beside the solvers', which run here too, on one core.

python -m benchmarks.speed [step] [cns1] [cns2] [ins1] [ins2] [manoeuvre] [mesh] [parts] [reading]
"""

import dataclasses
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy import airfoil_study
from benchmarks.common import (
    HOME,
    ROMSERVE,
    bundle,
    pair_of_errors,
    runs,
    seconds,
    study_file,
    table,
)
from benchmarks.parts import parts
from benchmarks.service import latencies
from romcore import SolveError, load_model
from romcore.io.foam.parser import read_dictionary
from romcore.io.foam.writer import field_text, nonuniform
from romcore.io.snapshots.file import SnapshotFile
from romcore.predict.predictor import Predictor
from romcore.predict.request import resolve_options
from rommodels.catalogue import ShippedStudy, shipped_study
from rommodels.naca.case import Airfoil
from rommodels.openfoam import run_program
from rommodels.simulate import simulate


def solve_seconds(predictor: Predictor, parameters: dict[str, Any], **options: Any) -> float:
    """Of the default solve, unless a method is named. `auto` may solve nothing."""
    options = {"method": resolve_options(predictor.model, {}).method} | options
    return statistics.median(
        predictor.predict(parameters, options=options).solve_seconds
        for _ in range(3 if "substeps" in options else 15)
    )


def openfoam_seconds(study: ShippedStudy, parameters: dict[str, Any]) -> float:
    """The wall time of the solver alone, saving what training reads."""
    with tempfile.TemporaryDirectory(dir=HOME) as case:
        study.case.write(Path(case), parameters, HOME / f"studies/{study.name}-openfoam/shared")
        return run_program(Path(case), study.case.solver)


def builtin_seconds(study: ShippedStudy, parameters: dict[str, Any]) -> float:
    one = dataclasses.replace(study, runs=[{"case": "runs/run.h5", "parameters": parameters}])
    with tempfile.TemporaryDirectory(dir=HOME) as folder:
        simulate(one, "builtin", Path(folder))
        return SnapshotFile(Path(folder) / "runs/run.h5").setup.wall_seconds or np.nan


def ratios(name: str, file: Path | None = None) -> float:
    """At the second test run's parameters. Returns OpenFOAM's seconds."""
    study, predictor = shipped_study(name), load_model(bundle(file or study_file(name)))
    parameters = [run for run in study.runs if run["role"] == "test"][1]["parameters"]
    solver, every = openfoam_seconds(study, parameters), study.case.save_every
    times = {
        f"default, step {every} times the solver's": solve_seconds(predictor, parameters),
        "at the solver's step": solve_seconds(predictor, parameters, substeps=every),
    }
    if name == "cns1":
        times["C-UP50, 500 points"] = solve_seconds(
            predictor, parameters, hyper_reduction="c-up50", points=500
        )
    solvers = {study.case.solver: solver}
    if study.case.builtin and name != "cns2":
        solvers["built-in"] = builtin_seconds(study, parameters)
    header = [
        name,
        "solve, ms",
        *(f"times faster than {label} ({s:.1f} s)" for label, s in solvers.items()),
    ]
    table(
        header,
        (
            [label, f"{1e3 * t:.1f}", *(f"{s / t:.0f}" for s in solvers.values())]
            for label, t in times.items()
        ),
    )
    return solver


def cns1() -> None:
    solver, path = ratios("cns1"), bundle(study_file("cns1"))
    prediction = load_model(path).predict({"mach": 3.3}, options={"method": "nm-lspg"})
    prediction.field("U")
    left, right = np.ones((626, 65), np.float32), np.ones((65, 3 * 4500), np.float32)
    turns = [
        [seconds(lambda: left @ right), seconds(lambda: prediction.field("U"))] for _ in range(31)
    ]
    bare, decode = np.median(turns, axis=0)  # they take turns, because the machine drifts
    first, last = latencies(path)
    commands = {"--help": ["--help"], "predict": ["predict", str(path), "-p", "mach=3.3"]}
    rows = [
        ["decoding U", f"{1e3 * decode:.0f} ms, {bare / decode:.0%} of a bare product's rate"],
        ["POST to the first snapshot", f"{1e3 * first:.0f} ms"],
        ["POST to the last p over Arrow", f"{1e3 * last:.0f} ms, {solver / last:.0f} times faster"],
    ]
    usual = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    for label, arguments in commands.items():
        wall = seconds(partial(subprocess.check_output, [*ROMSERVE, *arguments], env=usual), 7)
        rows.append([f"romserve {label}", f"{wall:.2f} s"])
    table(["cns1", ""], rows)


def mesh() -> None:
    """Short built-in runs of the same flow, on ten times the cells."""
    rows, predictors = [], {}
    for cells in ((90, 50), (282, 160)):
        name = f"mesh-{cells[0]}"
        listed = [
            {"case": f"runs/{mach}.h5", "parameters": {"mach": mach}} for mach in (2.0, 2.5, 3.0)
        ]
        solve = {"points": 100, "damping": 1e-4}
        settings = {
            "name": name,
            "physics": "compressible",
            "manifold": {"modes": 30, "iterations": 500, "extra_runs": 8, "schedules": False},
            "solve": solve,
        }
        study = ShippedStudy(name, Airfoil(cells=cells, travel=0.001, steps=400), listed, settings)
        predictor = load_model(bundle(simulate(study, "builtin", HOME / "studies" / name)))
        predictors[cells[0] * cells[1]] = predictor

    def once(predictor: Predictor, sampler: str) -> float:
        options = {"hyper_reduction": sampler, "points": 100, "defect": False}
        try:
            return 1e3 * predictor.predict({"mach": 2.3}, options=options).solve_seconds
        except SolveError:
            return np.nan

    for sampler in ("kriging", "leverage", "c-up50"):  # in turns, because the machine drifts
        turns = [[once(predictor, sampler) for predictor in predictors.values()] for _ in range(21)]
        few, many = np.median(turns, axis=0)
        rows.append([sampler, f"{few:.1f}", f"{many:.1f}", f"{many / few:.2f}"])
    table(["solve, ms", *(f"{count} cells" for count in predictors), "ratio"], rows)


def reading() -> None:
    values = np.random.default_rng(0).standard_normal((1_000_000, 3))
    ascii_text = field_text("U", "[0 1 -1 0 0 0 0]", nonuniform(values.round(5)), {}, (3,)).encode()
    binary = (
        b"FoamFile { format binary; } internalField nonuniform List<vector> 1000000 (%s);"
        % values.tobytes()
    )
    rows = []
    with tempfile.NamedTemporaryFile() as file:
        for label, data in (("binary", binary), ("ASCII", ascii_text)):
            Path(file.name).write_bytes(data)
            rows.append(
                [
                    label,
                    f"{len(data) / 1e6 / seconds(lambda: read_dictionary(Path(file.name)), 3):.0f}",
                ]
            )
    table(["a field of a million vectors", "MB/s"], rows)


def step() -> None:
    """Under the third test run's history: the default solve, and cheaper ones."""
    study, predictor = shipped_study("step"), load_model(bundle(path := study_file("step")))
    history = [run for run in study.runs if run["role"] == "test"][2]["parameters"]
    member, tuned = runs(path).dataset.with_role("test")[2], resolve_options(predictor.model, {})
    solver = openfoam_seconds(study, history)

    def row(substeps: int, points: int) -> list[object]:
        options = {"method": tuned.method, "substeps": substeps, "points": points}
        try:
            found = predictor.predict(history, options=options)
        except SolveError as error:
            return [substeps, points, error]
        errors = pair_of_errors(member, found.request, found.trajectory.latent[1:])
        solve = seconds(partial(predictor.solve, found.request), 5)
        return [substeps, points, errors, f"{solve:.2f}", f"{solver / solve:.0f}"]

    substeps, points = tuned.substeps, tuned.points
    table(
        ["substeps", "points", "U / p", "a solve, s", f"times faster than {solver:.0f} s"],
        [row(substeps, points), row(substeps // 2, points), row(substeps, points // 2)],
    )


PARTS = {
    "step": step,
    "cns1": cns1,
    "cns2": lambda: ratios("cns2", airfoil_study("cns2")),
    "ins1": lambda: ratios("ins1"),
    "ins2": lambda: ratios("ins2"),
    "manoeuvre": lambda: ratios("naca-manoeuvre"),
    "mesh": mesh,
    "parts": parts,
    "reading": reading,
}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
