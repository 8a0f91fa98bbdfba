"""A study with a `[design]`, from its plan to its bundle."""

import fcntl
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from romcore.design.base_case import BaseCase, SharedMesh
from romcore.design.first_runs import check_first_runs
from romcore.design.forecast import Forecast, count_cells, forecast
from romcore.design.journal import NAME, Journal
from romcore.design.launching import Launcher, Local, Slurm
from romcore.design.loop import Goal, Loop
from romcore.design.outcome import describe
from romcore.design.running import Order, make_runs
from romcore.design.space import Space
from romcore.errors import InputError, RomserveError, SolveError
from romcore.io.bundle.file import load_bundle
from romcore.io.inputs.study import Study, parse_study, read_settings
from romcore.io.snapshots.file import SnapshotFile
from romcore.predict.predictor import Predictor
from romcore.progress import Progress
from romcore.resources import memory_limit, volume
from romcore.train.data.dataset import resolve

_SOLVER_BYTES = 2000  # for each cell


class Build:
    """All that it writes, but for the bundle and its report, lies in `folder`."""

    def __init__(
        self,
        path: Path,
        folder: Path | None,
        jobs: int | None,
        progress: Progress,
        say: Callable[[str], None],
    ) -> None:
        settings = read_settings(path)
        self.study = study = parse_study(settings, path)
        if (design := study.design) is None:
            raise InputError(f"{path} has no [design]; `romserve train` takes a study of runs")
        if jobs is not None and jobs < 1:
            raise InputError("jobs must be 1 or more", field="jobs", value=jobs)
        case = resolve(path.parent, design.case)
        self.folder = _folder(path, case, folder)
        self.base = base = BaseCase(case, design, self.folder / "meshed", study.carry)
        space = Space(design.parameters, base.start, base.control.number("endTime"))
        _check_fit(study, space, base.steady)
        goal = Goal(design.tolerance, design.budget, max(2, math.ceil(design.budget / 10)))
        goal.check(space, len(study.training))
        launcher: Launcher = Local(jobs or _usual_jobs(base))
        if design.submit == "slurm":
            launcher = Slurm(design.slurm, jobs or Slurm.jobs)
        del settings["design"]
        settings["runs"] = [
            _moved(run, path.parent, self.folder) for run in settings.get("runs", ())
        ]
        self.loop = Loop(
            self.folder / "study.toml", settings, space, goal, base, launcher, progress, say, path
        )

    def plan(self, *, quietly: bool = False) -> Forecast | None:
        """Says what will be done. It tries every change on a copy, and runs nothing."""
        loop, base, journal = self.loop, self.base, self.loop.journal
        if journal.case and journal.case != base.fingerprint:
            raise InputError(
                f"{base.path}, or where a parameter is set, has changed since the runs in "
                f"{self.folder} were made; move that folder away, or name another"
            )
        has_failed = any(run.failure for run in journal.runs[:1])
        if not journal.case and (journal.tried != base.fingerprint or has_failed):
            loop.journal = journal = Journal(tried=base.fingerprint)
        with tempfile.TemporaryDirectory() as scratch:
            base.copy(copy := Path(scratch, "case"))
            notes = base.set_up(copy, loop.space.first(), base.own_mesh)
            likely = forecast(base, copy)
        shared, own = base.commands[: len(base.shared)], base.commands[len(base.shared) :]
        lines = [f"Once: {'; '.join(step.line for step in shared)}"] * bool(shared)
        lines.append(
            f"For each run, in a copy of {base.path}: {'; '.join(step.line for step in own)}"
        )
        lines += [f"note: {note}" for note in notes]
        if done := sum(loop.order_of(run).target.exists() for run in journal.runs):
            lines.append(f"{done} runs are in {self.folder} already.")
        else:
            lines += ["The first runs:", *(f"  {describe(run)}" for run in loop.first_design())]
        lines.append(
            f"More follow where the error is largest, until its bound is under "
            f"{100 * loop.goal.tolerance:g}%, or {loop.goal.budget} runs are made. The last "
            f"{loop.goal.checks} only check the model."
        )
        if (runs := loop.goal.budget - done) > 0:
            unknown = "Their time and size will be known after the first."
            lines.append(likely.describe(runs, loop.launcher.jobs) if likely else unknown)
        for line in () if quietly else lines:
            loop.say(line)
        return likely

    @contextmanager
    def _alone(self) -> Iterator[None]:
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / ".lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise RomserveError(f"another build is at work in {self.folder}") from None
            yield

    @contextmanager
    def begun(self, bundle: Path, *, quietly: bool = False) -> Iterator[Loop]:
        """With the mesh made, and the first runs checked."""
        if bundle.is_dir():
            raise InputError(f"{bundle} is a folder; name the bundle file to write")
        self.base.check_programs()
        bundle.parent.mkdir(parents=True, exist_ok=True)
        with self._alone():
            likely, loop = self.plan(quietly=quietly), self.loop
            if not loop.journal.runs:
                self._check_disk(likely, len(loop.first_design()))
                shutil.rmtree(self.folder / "meshed", ignore_errors=True)
            loop.save()
            self._mesh()
            if not loop.journal.case:
                check_first_runs(loop, self.study)
                loop.journal.case = self.base.fingerprint
                self._tell_cost()
            yield loop

    def run(self, bundle: Path) -> Predictor:
        with self.begun(bundle) as loop:
            return loop.run(bundle)

    def _mesh(self) -> None:
        orders, loop = [Order(self.folder / "meshed", {})] * bool(self.base.shared), self.loop
        cases = SharedMesh(self.base)
        with closing(make_runs(orders, cases, loop.launcher, loop.progress, "Meshing")) as ending:
            for failure in filter(None, (failure for _, failure in ending)):
                raise SolveError(f"meshing failed: {failure}")

    def _tell_cost(self) -> None:
        loop = self.loop
        first = loop.order_of(loop.journal.runs[0]).target
        seconds = SnapshotFile(first).setup.wall_seconds or 0.0
        likely = Forecast(seconds, first.stat().st_size, "the first")
        if (runs := loop.goal.budget - len(loop.journal.runs)) > 0:
            loop.say(likely.describe(runs, loop.launcher.jobs))
        loop.save()
        self._check_disk(likely, len(loop.first_design()))

    def _check_disk(self, likely: Forecast | None, runs: int) -> None:
        """Of the first design alone, since the tolerance may then be met."""
        free = shutil.disk_usage(self.folder).free
        if likely and (needed := likely.disk(runs, self.loop.launcher.jobs)) > free:
            raise RomserveError(
                f"the next {runs} runs need about {volume(needed)}, but the disk that holds "
                f"{self.folder} has {volume(free)} free; make room, or name another folder"
            )


def build_of(
    bundle: Path,
    study: Path | None,
    runs: Path | None,
    progress: Progress,
    say: Callable[[str], None],
) -> Build:
    """The one that made a bundle. What is not given lies where it did, as seen from the bundle."""
    made = load_bundle(bundle).model.card.get("build", {})
    if study is None:
        if "study" not in made or not (bundle.parent / made["study"]).is_file():
            raise InputError(f"name the study with the [design] that {bundle} was built from")
        study, runs = bundle.parent / str(made["study"]), runs or bundle.parent / made["runs"]
    return Build(study, runs, None, progress, say)


def _usual_jobs(base: BaseCase) -> int:
    """As many as the cores and the memory hold."""
    room = memory_limit() // (_SOLVER_BYTES * (count_cells(base) or 1))
    return max(1, min(len(os.sched_getaffinity(0)) // base.ranks, room))


def _folder(study: Path, case: Path, given: Path | None) -> Path:
    """One that holds nothing but a build's, since files in it are deleted."""
    folder = given or study.with_suffix(".build")
    if given is None and folder.resolve().is_relative_to(case.resolve()):
        folder = case.resolve().with_name(f"{case.resolve().name}.{folder.name}")
    if folder.resolve().is_relative_to(case.resolve()) or case.resolve().is_relative_to(
        folder.resolve()
    ):
        raise InputError(f"the folder for the runs, {folder}, and the base case must lie apart")
    if not (folder / NAME).exists() and any(
        not own.name.startswith(".") for own in folder.glob("*")
    ):
        raise InputError(
            f"{folder} holds files that no build made; name another folder for the runs"
        )
    return folder


def _check_fit(study: Study, space: Space, steady: bool) -> None:
    for name in space.varying:
        if steady:
            raise InputError(f"the case is steady, so {name} cannot have a shortest_period")
        if len(study.windows) > 1 or study.regions != ({},):
            raise InputError(f"{name} varies in time, so the study cannot have windows or regions")
    for run in study.runs:
        if set(run.parameters) != set(space.parameters):
            raise InputError(
                f"run {run.case} has the parameters {sorted(run.parameters)}, but the design has "
                f"{sorted(space.parameters)}"
            )


def _moved(run: dict[str, Any], source: Path, folder: Path) -> dict[str, Any]:
    """A run that exists, as a study in another folder names it."""

    def moved(name: str) -> str:
        if not (path := resolve(source, name)).exists():
            raise InputError(f"{path} does not exist")
        return os.path.relpath(path.resolve(), folder.resolve())

    values = {
        n: moved(own) if isinstance(own, str) else own for n, own in run["parameters"].items()
    }
    return run | {"case": moved(run["case"]), "parameters": values}
