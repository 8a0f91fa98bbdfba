"""Making the full-order runs of a shipped study."""

import fcntl
import shutil
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tomli_w

from romcore.errors import InputError
from romcore.files import atomic_path
from romcore.io.foam.case import FoamCase
from romcore.io.snapshots.file import write_snapshots
from romcore.progress import Progress, silent, tracked
from rommodels.catalogue import CaseWriter, ShippedStudy
from rommodels.openfoam import run_program

Solver = Literal["builtin", "openfoam"]


def simulate(
    study: ShippedStudy, solver: Solver, folder: Path, *, progress: Progress = silent
) -> Path:
    """Make the runs that `folder` lacks, and return the study file that names them."""
    ensure_runs(study, solver, folder, progress)
    path = folder / "study.toml"
    if not path.exists():  # the user may have edited it
        with atomic_path(path) as partial:
            partial.write_text(tomli_w.dumps({**study.settings, "runs": study.runs}))
    return path


def ensure_runs(study: ShippedStudy, solver: Solver, folder: Path, progress: Progress) -> None:
    """Several processes may work on one folder at once: each takes the runs that no other holds."""
    if solver == "builtin" and not study.case.builtin:
        raise InputError(f"the built-in solver cannot run {study.name}; use --solver openfoam")
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    for run in tracked(study.runs, "Full-order runs", progress):
        _ensure(study, solver, folder, run, fcntl.LOCK_EX | fcntl.LOCK_NB)
    for run in study.runs:
        _ensure(study, solver, folder, run, fcntl.LOCK_EX)


def _ensure(
    study: ShippedStudy, solver: Solver, folder: Path, run: dict[str, Any], locking: int
) -> None:
    target = folder / run["case"]
    with target.with_name(f".{target.stem}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, locking)
        except BlockingIOError:
            return
        if not target.exists():
            case = target.with_suffix(".case")
            shutil.rmtree(case, ignore_errors=True)
            writer = study.case_of(run)
            writer.write(case, run["parameters"], folder / "shared")
            (_openfoam if solver == "openfoam" else _builtin)(writer, case, target)
            shutil.rmtree(case)


def _openfoam(writer: CaseWriter, case: Path, target: Path) -> None:
    seconds = run_program(case, writer.solver)
    run = FoamCase(case)
    names = (*run.fields, *run.face_fields, *run.restart_fields)
    times, steps = run.times, range(len(run.times))
    if run.setup.steady:
        times, steps = np.zeros(1), steps[-1:]
    frames = ({name: run.read(name, slice(step, step + 1))[0] for name in names} for step in steps)
    write_snapshots(
        target,
        mesh=run.mesh,
        setup=run.setup.model_copy(update={"wall_seconds": seconds}),
        conditions=run.conditions,
        times=times,
        frames=frames,
        originals=run.originals,
    )


def _builtin(writer: CaseWriter, case: Path, target: Path) -> None:
    from rommodels.builtin import simulate_explicit

    simulate_explicit(
        FoamCase(case), target, limiter=writer.limiter, steps=writer.steps, every=writer.save_every
    )
