"""Making the full-order runs of a shipped study: those that it lists, or those that it needs."""

import shutil
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import tomli_w

from romcore.design.launching import Command, Local, Script
from romcore.design.loop import Goal, Loop
from romcore.design.running import Order, make_runs, store_case
from romcore.design.space import Space
from romcore.errors import InputError, SolveError
from romcore.files import atomic_path
from romcore.io.foam.case import FoamCase
from romcore.io.foam.programs import find_program
from romcore.io.inputs.design import Parameter
from romcore.progress import Progress, silent
from rommodels.catalogue import CaseWriter, ShippedStudy

Solver = Literal["builtin", "openfoam"]


@dataclass(frozen=True)
class ShippedCases:
    study: ShippedStudy
    solver: Solver
    folder: Path

    def __post_init__(self) -> None:
        if self.solver == "builtin" and not self.study.case.builtin:
            raise InputError(
                f"the built-in solver cannot run {self.study.name}; use --solver openfoam"
            )

    def _writer(self, order: Order) -> CaseWriter:
        return self.study.case_of({"case": order.target.relative_to(self.folder).as_posix()})

    def write(self, order: Order) -> Script:
        writer = self._writer(order)
        commands = [] if self.solver == "builtin" else [Command((writer.solver,))]
        for command in commands:
            find_program(command.program)
        writer.write(order.case, order.parameters, self.folder / "shared")
        return Script(commands)

    def store(self, order: Order) -> None:
        if self.solver == "builtin":
            from rommodels.builtin import simulate_explicit

            own = self._writer(order)
            settings = {"steps": own.steps, "every": own.save_every}
            simulate_explicit(FoamCase(order.case), order.target, limiter=own.limiter, **settings)
        else:
            store_case(order)
        shutil.rmtree(order.case)


def simulate(
    study: ShippedStudy, solver: Solver, folder: Path, *, jobs: int = 1, progress: Progress = silent
) -> Path:
    """Make the runs that `folder` lacks, and return the study file that names them."""
    _make_listed(ShippedCases(study, solver, folder), study.runs, jobs, progress)
    path = folder / "study.toml"
    if not path.exists():  # the user may have edited it
        with atomic_path(path) as partial:
            partial.write_text(tomli_w.dumps({**study.settings, "runs": study.runs}))
    return path


def _make_listed(
    cases: ShippedCases, runs: list[dict[str, Any]], jobs: int, progress: Progress
) -> None:
    orders = [Order(cases.folder / run["case"], run["parameters"]) for run in runs]
    with closing(make_runs(orders, cases, Local(jobs), progress, "Full-order runs")) as ending:
        for order, failure in ending:
            if failure:
                raise SolveError(f"run {order.target.stem} failed: {failure}")


def grow(
    study: ShippedStudy,
    solver: Solver,
    folder: Path,
    goal: Goal,
    *,
    jobs: int = 1,
    progress: Progress = silent,
    say: Callable[[str], None] = lambda line: None,
) -> Path:
    """Over the range of its training runs. Leaves `grown.toml`, and `grown.rom` beside it.

    The study's own test runs check the model.
    """
    training = [run["parameters"] for run in study.runs if run["role"] == "train"]
    if not all(isinstance(value, float) for point in training for value in point.values()):
        raise InputError(f"{study.name} trains on schedules, which have no range to choose from")
    values = {name: [point[name] for point in training] for name in training[0]}
    space = Space({name: _parameter(min(own), max(own)) for name, own in values.items()})
    goal.check(space, 0)
    cases = ShippedCases(study, solver, folder)
    tests = [run for run in study.runs if run["role"] == "test"]
    _make_listed(cases, tests, jobs, progress)
    settings, path = study.settings | {"runs": tests}, folder / "grown.toml"
    Loop(path, settings, space, goal, cases, Local(jobs), progress, say).run(folder / "grown.rom")
    return path


def _parameter(low: float, high: float) -> Parameter:
    return Parameter(range=(low, high), scale="log" if 0 < 3 * low < high else "linear")
