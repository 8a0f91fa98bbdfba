"""build, simulate, inspect and train."""

import json
import sys
import traceback
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Exit, Option

from romcli.flags import AsJson, Jobs, Runs
from romcli.output import error_line, plain, print_errors, print_table, say, warn
from romcli.progress import progress_bars

_BUDGET = 30  # runs, where only a tolerance is given


def build(
    study: Annotated[Path, Argument(help="A study file with a [design].")],
    output: Annotated[Path, Option("--output", "-o", help="The bundle to write.")],
    jobs: Jobs = None,
    runs: Runs = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the plan, and run nothing.")] = False,
) -> None:
    """Choose a case's runs, make them, and train a model that is checked on new ones. Resumes."""
    from romcore.design.build import Build
    from romcore.progress import silent

    if dry_run:
        Build(study, runs, jobs, silent, lambda line: print(plain(line))).plan()
        return
    with progress_bars() as progress:
        building = Build(study, runs, jobs, progress, say)
        card = building.run(output).model.card
    _print_card(card, output)
    print(plain(f"The runs are listed in {building.loop.study}"))


def simulate(
    study: Annotated[
        str, Argument(help="A shipped study, such as wake, polar, heated-cavity or cns1.")
    ],
    solver: Annotated[
        Literal["builtin", "openfoam"] | None, Option(help="By default builtin, where it can.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="By default under ROMSERVE_HOME.")
    ] = None,
    tolerance: Annotated[
        float | None, Option(min=0, help="Choose runs until the error bound is below this.")
    ] = None,
    budget: Annotated[int | None, Option(help="Choose this many training runs at most.")] = None,
    jobs: Annotated[int, Option(min=1, help="Solver runs at a time.")] = 1,
) -> None:
    """Make the full-order runs of a shipped study, and print its study file. Resumes."""
    from rommodels import catalogue
    from rommodels import simulate as simulation
    from romworker.settings import read_settings

    shipped = catalogue.shipped_study(study)
    solver = solver or ("builtin" if shipped.case.builtin else "openfoam")
    folder = output or read_settings().home / "studies" / f"{study}-{solver}"
    with progress_bars() as progress:
        if tolerance is None and budget is None:
            path = simulation.simulate(shipped, solver, folder, jobs=jobs, progress=progress)
        else:
            from romcore import load_model
            from romcore.design.loop import Goal

            goal = Goal(tolerance or 0.0, _BUDGET if budget is None else budget, checks=0)
            path = simulation.grow(
                shipped, solver, folder, goal, jobs=jobs, progress=progress, say=say
            )
            warn(load_model(path.with_suffix(".rom")).model.card["warnings"])
    print(path)


def inspect(
    case: Annotated[Path, Argument(help="An OpenFOAM case, a snapshot file or a study.")],
    as_json: AsJson = False,
) -> None:
    """Show what romserve reads from a run or a study. Fails where training would refuse it."""
    from romcore.train.data import inspection

    found = inspection.inspect(case)
    if as_json:
        print(json.dumps(found, indent=1))
    elif "cells" in found:
        _print_run(found)
    warn(found["problems"], "error")
    if found["problems"]:
        raise Exit(1)


def _print_run(found: dict[str, Any]) -> None:
    times, setup = found["times"], found.get("setup", {})
    print(f"{found['cells']} cells in {found['dimensions']}-D, volume {found['volume']:.8g}")
    if times:
        span = f"{len(times)} times from {times[0]:g} to {times[-1]:g}"
        print(f"{'Steady' if setup.get('steady') else span}, with {', '.join(found['fields'])}")
    if setup:
        fluid = ", ".join(f"{name} {value:g}" for name, value in setup["fluid"].items())
        print(plain(f"{setup['solver']}, time step {setup['time_step']:g}, {fluid}"))
    fields = found["boundary"]
    print_table(
        ["patch", "type", "faces", *fields],
        (
            [
                name,
                patch["type"],
                patch["faces"],
                *(_condition(f.get(name)) for f in fields.values()),
            ]
            for name, patch in found["patches"].items()
        ),
    )
    if "varying" in found:
        print(f"That is the first of {len(found['runs'])} runs. They differ in:")
        print_table(["quantity", "law"], found["varying"].items())
    warn(found["notes"], "note")


def _condition(found: dict[str, Any] | None) -> str:
    if found is None:
        return ""
    mean = found["mean"]
    value = f"({' '.join(f'{x:.4g}' for x in mean)})" if isinstance(mean, list) else f"{mean:.6g}"
    return f"{found['kind']} {value}"


def train(
    study: Annotated[Path, Argument(help="A study file.")],
    output: Annotated[Path, Option("--output", "-o", help="The bundle to write.")],
    work: Annotated[
        Path | None, Option(help="Keep finished stages here, for later trainings too.")
    ] = None,
    memory: Annotated[
        str | None, Option(help="Such as 16G. By default the machine's, or its cgroup's.")
    ] = None,
) -> None:
    """Train a bundle and write its report. Resumes; under mpiexec the ranks share the work."""
    from romcore.progress import silent
    from romcore.resources import parse_size
    from romcore.train import pipeline
    from romcore.train.needs import Allowance
    from romcore.train.ranks import Ranks

    allowance = Allowance(None if memory is None else parse_size(memory) or 1, say)
    ranks = Ranks.from_environment()
    has_others = ranks.size > 1
    try:
        with progress_bars() if ranks.rank == 0 else nullcontext(silent) as progress:
            trained = pipeline.train(
                study, output, work=work, ranks=ranks, progress=progress, allowance=allowance
            )
    except BaseException as error:
        if has_others:
            print(
                f"rank {ranks.rank}: {error_line(error) or traceback.format_exc()}",
                file=sys.stderr,
                flush=True,
            )
            ranks.abort()
        raise
    if trained is not None:
        if trained.reused:
            print(f"Reused finished stages: {', '.join(trained.reused)}")
        _print_card(trained.model.card, output)


def _print_card(card: dict[str, Any], bundle: Path) -> None:
    warn(card["notes"], "note")
    print(plain(card["equations"]["summary"]))
    print_errors(card)
    print(plain(" ".join(card["verdict"])))
    print(f"Wrote {bundle} and {bundle.with_name(f'{bundle.stem}.report.html')}")
    warn(card["warnings"], "WARNING")
