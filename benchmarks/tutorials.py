"""OpenFOAM's own tutorials: read each one, or train on a few with no options.

python -m benchmarks.tutorials read|supported|equations|train [NAME ...]
"""

import gzip
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks.accuracy import print_card
from benchmarks.common import RESULTS, bundle, percent, table
from romcore import RomserveError, load_model
from romcore.io.foam.case import FoamCase
from romcore.io.foam.files import locate
from romcore.io.foam.schemes import SOLVERS as INCOMPRESSIBLE
from romcore.io.snapshots.summary import summarise_run
from romcore.predict.predictor import Predictor
from rommodels.openfoam import run_program

TUTORIALS = Path(os.environ.get("FOAM_TUTORIALS", "/usr/share/doc/openfoam-examples/examples"))
SOLVERS = ("sonicFoam", "rhoPimpleFoam", "rhoCentralFoam", "icoFoam", "pisoFoam", "pimpleFoam")
_NOT_MESHED = "needs more than blockMesh and topoSet"
NOT_RUN = "saved time|only its initial state"  # no solver has run in these cases


def unpack(source: Path, target: Path) -> Path:
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target, ignore_dangling_symlinks=True)
    for packed in target.rglob("*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
    for start in (*target.glob("0.orig"), *target.glob("0/*.orig")):
        if not start.with_suffix("").exists():
            start.rename(start.with_suffix(""))
    return target


def compare(case: Path) -> tuple[str, list[str]]:
    """What came of reading a tutorial, and what would stop a training."""
    try:
        if not locate(case / "constant/polyMesh/faces"):
            run_program(case, "blockMesh")
        run_program(case, "checkMesh", "-constant", "-noTopology")
    except RomserveError:
        return "no mesh from blockMesh alone", []
    log = (case / "log.checkMesh").read_text()
    cells, volume = re.search(r"cells: +(\d+)", log), re.search(r"Total volume = (\S+)\.\s", log)
    if not (cells and volume):
        return "no volume from checkMesh", []
    try:
        found = summarise_run(FoamCase(case))
    except RomserveError as error:
        return "not read", [str(error)]
    agrees = found["cells"] == int(cells[1]) and abs(found["volume"] / float(volume[1]) - 1) < 1e-5
    problems = [own for own in found["problems"] if not re.search(NOT_RUN, own)]
    return "cells and volume agree" if agrees else "differ", problems


def read(only_supported: bool = False) -> None:
    outcomes: Counter[str] = Counter()
    for source in sorted(path.parent.parent for path in TUTORIALS.rglob("system/controlDict*")):
        name = source.relative_to(TUTORIALS)
        if only_supported and name.parts[1] not in SOLVERS:
            continue
        with tempfile.TemporaryDirectory() as folder:
            outcome, problems = compare(unpack(source, Path(folder) / "case"))
            outcomes[outcome] += 1
            if supported := outcome.endswith("agree") and name.parts[1] in SOLVERS:
                outcomes["of a supported solver: " + ("refused" if problems else "accepted")] += 1
            if outcome in ("differ", "not read") or (supported and problems):
                print(f"{name}: {outcome}: {' '.join(problems).replace(folder, '')}", flush=True)
    table(["tutorials", "count"], outcomes.items())


def equations() -> None:
    """The incompressible solvers' tutorials, after one step: what would be solved as it is."""
    outcomes: Counter[str] = Counter()
    for source in sorted(path.parent.parent for path in TUTORIALS.rglob("system/controlDict*")):
        if (solver := source.relative_to(TUTORIALS).parts[1]) in INCOMPRESSIBLE:
            with tempfile.TemporaryDirectory() as folder:
                outcome, why = _equations_of(unpack(source, Path(folder) / "case"), solver)
            outcomes[outcome] += 1
            print(f"{source.relative_to(TUTORIALS)}: {outcome}: {why.replace(folder, '')[:200]}")
    table(["tutorials", "count"], outcomes.items())


def _equations_of(case: Path, solver: str) -> tuple[str, str]:
    if (case / "system/snappyHexMeshDict").exists():
        return _NOT_MESHED, ""
    try:
        if not locate(case / "constant/polyMesh/faces"):
            run_program(case, "blockMesh")
        if (case / "system/topoSetDict").exists():
            run_program(case, "topoSet")
        with (case / "system/controlDict").open("a") as file:
            file.write("\nstopAt writeNow; writeFormat binary; purgeWrite 0;\n")
        run_program(case, solver)
    except RomserveError:
        return _NOT_MESHED, ""
    try:
        setup = FoamCase(case).setup
    except RomserveError as error:
        return "refused", str(error)
    lacking = [
        note
        for note in setup.notes
        if re.search("left out of the eq|leave out|nut is learned", note)
    ]
    if reason := setup.unknown_scheme or "; ".join(lacking):
        return "lacks a scheme, a term or its turbulence model", reason
    return f"has all its equations, {'turbulent' if setup.turbulence else 'laminar'}", ""


def edit(path: Path, pattern: str, new: str) -> None:
    text, count = re.subn(pattern, new, path.read_text())
    assert count, f"{pattern} is not in {path}"
    path.write_text(text)


def control(case: Path, **entries: object) -> None:
    """Only how long the case runs and how often it is saved."""
    for keyword, value in entries.items():
        edit(case / "system/controlDict", rf"(?m)^{keyword}\s.*;", f"{keyword} {value};")


def elbow(case: Path, main: Any, side: float) -> None:
    velocity(case, "velocity-inlet-5", main)
    edit(case / "0/U", r"uniform \(0 3 0\)", f"uniform (0 {side} 0)")
    control(case, writeInterval=2)
    run_program(case, "fluentMeshToFoam", "elbow.msh")
    run_program(case, "icoFoam")


def oblique_shock(case: Path, mach: float) -> None:
    edit(case / "0/U", r"\(2\.9 0 0\)", f"({mach} 0 0)")
    control(case, endTime=2, writeInterval=0.02)
    run_program(case, "blockMesh")
    run_program(case, "rhoCentralFoam")


def shock_tube(case: Path, pressure: float) -> None:
    edit(case / "system/setFieldsDict", r"p 10000 ", f"p {pressure} ")
    control(case, writeInterval=5e-5)
    for program in ("blockMesh", "setFields", "sonicFoam"):
        run_program(case, program)


def velocity(case: Path, patch: str, speed: Any) -> None:
    """Along x, at one value or under a schedule."""
    entry = f"type fixedValue; value uniform ({speed} 0 0);"
    if isinstance(speed, dict):
        rows = " ".join(f"({time} ({own} 0 0))" for time, own in zip(*speed.values(), strict=True))
        entry = f"type uniformFixedValue; uniformValue table ({rows});"
    edit(case / "0/U", rf"(?s)({patch}\s*\{{).*?\}}", rf"\1 {entry} }}")


def turbulent_cavity(case: Path, lid: Any) -> None:
    velocity(case, "movingWall", lid)
    control(case, endTime=2, writeInterval=4)
    run_program(case, "blockMesh")
    run_program(case, "pisoFoam")


def transient_step(case: Path, speed: Any) -> None:
    velocity(case, "inlet", speed)
    control(case, endTime=0.1, writeInterval=0.001, writeFormat="binary")
    run_program(case, "blockMesh")
    run_program(case, "pimpleFoam")


def junction(case: Path, pressure: Any) -> None:
    rows = " ".join(f"({time} {own})" for time, own in zip(*pressure.values(), strict=True))
    edit(case / "0/p", r"\(0 10\)\s*\(1 40\)", rows)
    control(case, writeInterval=0.01, writeFormat="binary")
    run_program(case, "blockMesh")
    run_program(case, "pimpleFoam")


def blockage(case: Path, speed: Any) -> None:
    velocity(case, "inlet", speed)
    control(case, endTime=30, writeInterval=0.25, writeFormat="binary")
    for program in ("blockMesh", "topoSet", "pisoFoam"):
        run_program(case, program)


TORQUE = """functions { rotor { type forces; libs ("libforces.so"); patches (rotor); rho rhoInf;
rhoInf 1; CofR (0 0 0); writeControl writeTime; } }"""


def mixer(case: Path, omega: float) -> None:
    edit(case / "constant/MRFProperties", r"104\.72", str(omega))
    control(case, endTime=2000, writeInterval=500, runTimeModifiable=f"false; {TORQUE}")
    mesh = subprocess.check_output(["m4", case / "system/blockMeshDict.m4"])
    (case / "system/blockMeshDict").write_bytes(mesh)
    run_program(case, "blockMesh")
    run_program(case, "simpleFoam")


def ramp(*knots: tuple[float, float]) -> dict[str, list[float]]:
    return dict(zip(("times", "values"), map(list, zip(*knots, strict=True)), strict=True))


def lid_cavity(case: Path, lid: Any, nu: float) -> None:
    velocity(case, "movingWall", lid)
    edit(case / "constant/transportProperties", r"0\.01;", f"{nu};")
    control(case, deltaT=0.0025, writeInterval=4)
    run_program(case, "blockMesh")
    run_program(case, "icoFoam")


def pitz_daily(case: Path, speed: float) -> None:
    edit(case / "0/U", r"uniform \(10 0 0\)", f"uniform ({speed} 0 0)")
    run_program(case, "blockMesh")
    run_program(case, "simpleFoam", "-noFunctionObjects")


def air_foil(case: Path, angle: float) -> None:
    x, y = (26 * part(math.radians(angle)) for part in (math.cos, math.sin))
    edit(case / "0/U", r"\(25\.75 3\.62 0\)", f"({x} {y} 0)")
    control(case, endTime=2000, writeInterval=2000)
    run_program(case, "simpleFoam")


def buoyant_cavity(case: Path, hot: float) -> None:
    edit(case / "0/T", r"307\.75", f"{hot}")
    edit(case / "system/blockMeshDict", r"35 150 15", "18 75 3")  # a twentieth of the cells
    run_program(case, "blockMesh")
    run_program(case, "buoyantSimpleFoam")


def hot_room(case: Path, heater: float) -> None:
    edit(case / "system/setFieldsDict", r"T 600", f"T {heater}")
    control(case, endTime=400, writeInterval=2)
    for program in ("blockMesh", "setFields", "buoyantBoussinesqPimpleFoam"):
        run_program(case, program)


def values(name: str, *numbers: Any) -> list[dict[str, Any]]:
    return [{name: number} for number in numbers]


Points = list[dict[str, Any]]
STUDIES: dict[str, tuple[str, Callable[..., None], Points, Points]] = {
    "elbow": (
        "incompressible/icoFoam/elbow",
        elbow,
        [{"main": main, "side": side} for main in (0.8, 1.0, 1.2) for side in (2.5, 3.0, 3.5)],
        [{"main": 0.9, "side": 3.2}, {"main": 1.13, "side": 2.7}, {"main": 1.25, "side": 3.6}],
    ),
    "oblique-shock": (
        "compressible/rhoCentralFoam/obliqueShock",
        oblique_shock,
        values("mach", 2.6, 2.75, 2.9, 3.05, 3.2),
        values("mach", 2.68, 2.97, 3.28),
    ),
    "shock-tube": (
        "compressible/sonicFoam/laminar/shockTube",
        shock_tube,
        values("pressure", 1e4, 1.25e4, 1.5e4, 1.75e4, 2e4),
        values("pressure", 1.1e4, 1.6e4, 2.1e4),
    ),
    "turbulent-cavity": (
        "incompressible/pisoFoam/RAS/cavity",
        turbulent_cavity,
        values("lid", 0.6, 0.8, 1.0, 1.2, 1.4),
        values("lid", 0.7, 1.13, 1.5, ramp((0.6, 0.8), (1.0, 1.3), (1.6, 0.9))),
    ),
    "transient-step": (
        "incompressible/pimpleFoam/RAS/pitzDaily",
        transient_step,
        values("speed", 8.0, 9.3, 10.6, 12.0),
        values("speed", 9.9, ramp((0.03, 9.0), (0.05, 11.5), (0.08, 9.5))),
    ),
    "junction": (
        "incompressible/pimpleFoam/RAS/TJunction",
        junction,
        values("pressure", *(ramp((0.0, 10.0), (1.0, top)) for top in (25.0, 32.0, 40.0, 50.0))),
        values(
            "pressure", ramp((0.0, 10.0), (1.0, 36.0)), ramp((0.0, 10.0), (0.8, 42.0), (1.4, 28.0))
        ),
    ),
    "blockage": (
        "incompressible/pisoFoam/laminar/porousBlockage",
        blockage,
        values("speed", 0.7, 0.85, 1.0, 1.2),
        values("speed", 0.93, ramp((8.0, 0.8), (14.0, 1.15), (24.0, 0.9))),
    ),
    "mixer": (
        "incompressible/simpleFoam/mixerVessel2D",
        mixer,
        values("omega", 60.0, 80.0, 100.0, 125.0, 150.0),
        values("omega", 71.0, 104.72, 160.0),
    ),
    "cavity": (  # the ranges of docs/your-own-case.md
        "incompressible/icoFoam/cavity/cavity",
        lid_cavity,
        [{"lid": lid, "nu": nu} for lid in (0.5, 0.75, 1.0) for nu in (0.001, 0.002, 0.004)],
        [{"lid": 0.85, "nu": 0.0028}, {"lid": 0.6, "nu": 0.0014}, {"lid": 1.05, "nu": 0.003}],
    ),
    "wide-cavity": (
        "incompressible/icoFoam/cavity/cavity",
        lid_cavity,
        [{"lid": lid, "nu": nu} for lid in (0.5, 1.0, 1.5) for nu in (0.001, 0.003, 0.01)],
        [{"lid": 0.8, "nu": 0.005}, {"lid": 1.25, "nu": 0.0018}, {"lid": 1.6, "nu": 0.004}],
    ),
    "pitz-daily": (
        "incompressible/simpleFoam/pitzDaily",
        pitz_daily,
        values("speed", 6.0, 8.0, 10.0, 12.0, 14.0),
        values("speed", 7.0, 11.3, 15.0),
    ),
    "air-foil": (
        "incompressible/simpleFoam/airFoil2D",
        air_foil,
        values("angle", 0.0, 2.0, 4.0, 6.0, 8.0),
        values("angle", 1.0, 5.3, 8.8),
    ),
    "buoyant-cavity": (
        "heatTransfer/buoyantSimpleFoam/buoyantCavity",
        buoyant_cavity,
        values("hot", 300.0, 305.0, 310.0, 315.0),
        values("hot", 307.75),
    ),
    "hot-room": (
        "heatTransfer/buoyantBoussinesqPimpleFoam/hotRoom",
        hot_room,
        values("heater", 400.0, 475.0, 550.0, 625.0, 700.0),
        values("heater", 440.0, 600.0, 730.0),
    ),
}
GASES = ("oblique-shock", "shock-tube", "buoyant-cavity")


def tutorial_study(name: str, other_tests: Points | None = None) -> Path:
    source, simulate, training, test = STUDIES[name]
    test = other_tests or test
    study = RESULTS / "tutorials" / (name + "-fresh" * bool(other_tests)) / "study.toml"
    runs = [
        {"case": f"{role}-{index}", "parameters": point, "role": role}
        for role, points in (("train", training), ("test", test))
        for index, point in enumerate(points)
    ]
    if not study.exists():
        shutil.rmtree(study.parent, ignore_errors=True)
        for run, point in zip(runs, training + test, strict=True):
            simulate(unpack(TUTORIALS / source, study.parent / str(run["case"])), **point)
        physics = "compressible" if name in GASES else "incompressible"
        study.write_text(tomli_w.dumps({"name": name, "physics": physics, "runs": runs}))
    return study


def torque(predictor: Predictor, study: Path) -> None:
    """On the mixer's rotor, against `forces` as it ran with the solver."""
    rows = []
    for index, point in enumerate(STUDIES["mixer"][3]):
        [file] = study.parent.glob(f"test-{index}/postProcessing/rotor/*/moment.dat")
        exact = float(re.findall(r"[^\s()]+", file.read_text().splitlines()[-1])[3])
        found = predictor.predict(point).quantities["rotor.mz"][0]
        rows.append([point["omega"], percent(found / exact - 1)])
    table(["omega", "error in the torque"], rows)


def train() -> None:
    for name in sys.argv[2:] or STUDIES:
        predictor = load_model(bundle(study := tutorial_study(name)))
        model = predictor.model
        if name == "mixer":
            torque(predictor, study)
        print(f"{STUDIES[name][0]}: {model.defaults}\n")
        print_card(
            model.card, tuple(n for n in ("U", "p", "T", "k", "nut") if n in model.problem.fields)
        )


if __name__ == "__main__":
    {"read": read, "supported": lambda: read(True), "equations": equations, "train": train}[
        sys.argv[1]
    ]()
