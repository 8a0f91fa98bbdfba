"""Steady flow and heat: the polar, Schäfer and Turek's 2D-1, and the heated cavity.

python -m benchmarks.steady [polar] [peer] [warm] [sweep] [cylinder] [heat]
"""

import shutil
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import (
    HOME,
    bundle,
    pair_of_errors,
    percent,
    runs,
    saved_quantities,
    seconds,
    study_file,
    table,
    training_run,
)
from benchmarks.service import serving
from benchmarks.speed import openfoam_seconds, solve_seconds
from romcore import load_model
from romcore.io.export.archive import EXPORTERS, write_folder
from romcore.io.export.frames import Frames
from romcore.io.foam.writer import write_dictionary
from romcore.predict.trajectory import encode
from rommodels.catalogue import shipped_study
from rommodels.openfoam import run_program
from rommodels.simulate import simulate
from rommodels.wake.case import Wake

METHODS = ("linear-lspg", "interpolation")


def speed(name: str) -> None:
    study, predictor = shipped_study(name), load_model(bundle(study_file(name)))
    parameters = [run for run in study.runs if run["role"] == "test"][1]["parameters"]
    solver, solve = openfoam_seconds(study, parameters), solve_seconds(predictor, parameters)
    print(
        f"A solve takes {1e3 * solve:.2f} ms, {solver / solve:.0f} times less than {solver:.1f} s\n"
    )


def polar() -> None:
    predictor, rows = load_model(bundle(study_file("polar"))), []
    for member in runs(study_file("polar")).dataset.with_role("test"):
        exact = saved_quantities(predictor, member)
        found = [predictor.predict(member.values, options={"method": m}) for m in METHODS]
        misses = (
            percent(own.quantities[name][0] / exact[name][0] - 1)
            for name in ("airfoil.cl", "airfoil.cd")
            for own in found
        )
        rows.append([*member.point, *misses])
    table(["angle", "Re", *(f"{name}, {m}" for name in ("cl", "cd") for m in METHODS)], rows)
    speed("polar")


def peer() -> None:
    """Needs `pip install pydmd ezyrb opinf`."""
    from benchmarks.rivals import pod_interpolation

    predictor, rows = load_model(bundle(study_file("polar"))), []
    rival, rom = pod_interpolation(predictor.model), predictor.model.regions[0].roms[0]
    for member in runs(study_file("polar")).dataset.with_role("test"):
        found = predictor.predict(member.values, options={"method": "linear-lspg"})
        both = found.trajectory.latent, encode(rom, True, rival(found.request).astype("f4"))
        times = (seconds(partial(own, found.request), 31) for own in (predictor.solve, rival))
        errors = (pair_of_errors(member, found.request, own) for own in both)
        rows.append([*member.point, *errors, *(f"{1e3 * own:.2g}" for own in times)])
    table(["angle", "Re", "linear-lspg", "EZyRB", "linear-lspg, ms", "EZyRB, ms"], rows)


def warm() -> None:
    """simpleFoam's iterations to its own tolerances, from a uniform flow and from an export."""
    study, predictor, rows = shipped_study("polar"), load_model(bundle(study_file("polar"))), []
    for parameters in (run["parameters"] for run in study.runs if run["role"] == "test"):
        with tempfile.TemporaryDirectory() as folder:
            cold, begun, found = Path(folder, "a"), Path(folder, "b"), predictor.predict(parameters)
            study.case.write(cold, parameters, cold)
            write_folder(
                begun, EXPORTERS["openfoam"](Frames(found.request, found.trajectory.latent))
            )
            shutil.copytree(cold, begun, dirs_exist_ok=True, ignore=shutil.ignore_patterns("0"))
            for case in (cold, begun):
                run_program(case, "simpleFoam")
            logs = ((case / "log.simpleFoam").read_text() for case in (cold, begun))
            rows.append([*parameters.values(), *(log.count("\nTime = ") for log in logs)])
    table(["angle", "Re", "cold", "from the export"], rows)


def sweep() -> None:
    with serving(bundle(study_file("polar"))) as (_, client):
        status = client.sweep("polar", sampling={"count": 10_000}).wait()
    print(f"{status['counts']} in {sum(status['timings'].values()):.0f} s\n")


@dataclass(frozen=True)
class SteadyWake(Wake):
    solver = "simpleFoam"

    def write(self, case: Path, parameters: Any, shared: Path) -> None:
        super().write(case, parameters, shared)
        schemes = self._schemes() | {"ddtSchemes": {"default": "steadyState"}}
        write_dictionary(case / "system/fvSchemes", schemes)
        linear = {"solver": "GAMG", "smoother": "GaussSeidel", "tolerance": 1e-9, "relTol": 0.1}
        solution = {
            "solvers": {'"(p|U)"': linear},
            "SIMPLE": {"consistent": True, "residualControl": {'"(p|U)"': 1e-6}},
            "relaxationFactors": {"equations": {"U": 0.9}},
        }
        write_dictionary(case / "system/fvSolution", solution)


def cylinder() -> None:
    members = [training_run({"speed": own}) for own in (0.1, 0.16, 0.23, 0.3)]
    members.append(training_run({"speed": 0.2}) | {"role": "test"})
    force = {"body": {"patch": "body", "area": 0.1}}
    settings = {"name": "cylinder", "physics": "incompressible", "quantities": {"forces": force}}
    case = SteadyWake(time_step=1, steps=3000, save_every=3000)
    shipped = replace(shipped_study("wake"), case=case, runs=members, settings=settings)
    study = simulate(shipped, "openfoam", HOME / "studies/cylinder")
    predictor, [member] = load_model(bundle(study)), runs(study).dataset.with_role("test")
    both = saved_quantities(predictor, member), predictor.predict(member.values).quantities
    rows = ([name, *(f"{own[name][0]:.5g}" for own in both)] for name in ("body.cd", "body.cl"))
    table(["2D-1", "simpleFoam", "model"], rows)


def heat() -> None:
    predictor = load_model(bundle(study_file("heated-cavity")))
    rows = []
    for member in runs(study_file("heated-cavity")).dataset.members:
        if np.isin(member.point[0], (1e4, 1e5, 1e6)):
            both = saved_quantities(predictor, member), predictor.predict(member.values).quantities
            numbers = (f"{own['hot.nusselt'][-1]:.3f}" for own in both)
            rows.append([f"{member.point[0]:g}", member.entry.role, *numbers])
    table(["Rayleigh", "run", "Nusselt number, OpenFOAM", "model"], rows)
    speed("heated-cavity")


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (polar, peer, warm, sweep, cylinder, heat)}
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
