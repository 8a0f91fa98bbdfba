"""simulate, inspect, train, publish and models."""

import json
import sys
import traceback
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from romcli.flags import AsJson, Server
from romcli.output import error_line, percent, plain, print_errors, print_table, progress_bars, warn


def simulate(
    study: Annotated[
        str, Argument(help="A shipped study, such as wake, cns1, ins1 or naca-manoeuvre.")
    ],
    solver: Annotated[
        Literal["builtin", "openfoam"] | None, Option(help="By default builtin, where it can.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="By default under ROMSERVE_HOME.")
    ] = None,
) -> None:
    """Make the full-order runs of a shipped study, and print its study file. Resumes."""
    from rommodels import catalogue
    from rommodels import simulate as simulation
    from romworker.settings import read_settings

    shipped = catalogue.shipped_study(study)
    solver = solver or ("builtin" if shipped.case.builtin else "openfoam")
    folder = output or read_settings().home / "studies" / f"{study}-{solver}"
    with progress_bars() as progress:
        path = simulation.simulate(shipped, solver, folder, progress=progress)
    print(path)


def inspect(
    case: Annotated[Path, Argument(help="An OpenFOAM case or a snapshot file.")],
    as_json: AsJson = False,
) -> None:
    """Show what romserve reads from a run."""
    from romcore.foam.opening import open_run
    from romcore.snapshots.summary import summarise_run

    found = summarise_run(open_run(case))
    if as_json:
        print(json.dumps(found, indent=1))
    else:
        _print_run(found)
    warn(found["problems"], "cannot be trained on")


def _print_run(found: dict[str, Any]) -> None:
    times, setup = found["times"], found.get("setup", {})
    print(f"{found['cells']} cells in {found['dimensions']}-D, volume {found['volume']:.8g}")
    if times:
        print(
            f"{len(times)} times from {times[0]:g} to {times[-1]:g}, with "
            f"{', '.join(found['fields'])}"
        )
    if setup:
        fluid = ", ".join(f"{name} {value:g}" for name, value in setup["fluid"].items())
        print(plain(f"{setup['solver']}, time step {setup['time_step']:g}, {fluid}"))
    columns = list(dict.fromkeys(key for patch in found["patches"].values() for key in patch))
    print_table(
        ["patch", *columns],
        ([name, *(p.get(c, "") for c in columns)] for name, p in found["patches"].items()),
    )
    warn(setup.get("notes", ()), "note")


def train(
    study: Annotated[Path, Argument(help="A study file.")],
    output: Annotated[Path, Option("--output", "-o", help="The bundle to write.")],
    work: Annotated[
        Path | None, Option(help="Keep finished stages here, for later trainings too.")
    ] = None,
) -> None:
    """Train a bundle and write its report. Resumes; under mpiexec the ranks share the rSVD."""
    from romcore.progress import silent
    from romcore.train import pipeline
    from romcore.train.ranks import Ranks

    ranks = Ranks.from_environment()
    try:
        with progress_bars() as progress:
            shown = progress if ranks.rank == 0 else silent
            trained = pipeline.train(study, output, work=work, ranks=ranks, progress=shown)
    except BaseException as error:
        if ranks.size > 1:
            print(
                f"rank {ranks.rank}: {error_line(error) or traceback.format_exc()}",
                file=sys.stderr,
                flush=True,
            )
            ranks.abort()
        raise
    if trained is not None:
        card = trained.model.card
        if trained.reused:
            print(f"Reused finished stages: {', '.join(dict.fromkeys(trained.reused))}")
        warn(card["notes"], "note")
        print(plain(card["equations"]["summary"]))
        print_errors(card)
        print(f"Wrote {output} and {trained.report}")
        warn(card["warnings"], "WARNING")


def publish(bundle: Path, server: Server = None) -> None:
    """Add a bundle to the registry, as the next version of its study's name."""
    if server:
        from romclient import Client

        record = Client(server).publish(bundle)
    else:
        from romworker.settings import read_settings

        record = read_settings().open_registry().publish(bundle)
    print(plain(f"Published {record['name']}@{record['version']} ({record['digest'][:12]})"))
    warn(record.get("warnings", ()), "WARNING")


def models(server: Server = None, as_json: AsJson = False) -> None:
    """List the latest version of each published model."""
    if server:
        from romclient import Client

        records = Client(server).models()
    else:
        from romworker.settings import read_settings

        registry = read_settings().open_registry()
        records = [registry.resolve(name) for name in registry.names()]
    if as_json:
        print(json.dumps(records, indent=1))
    elif records:
        print_table(["model", "cells", "parameters", "errors"], map(_model_row, records))
    else:
        print("No model is published. Try: romserve demo")


def _model_row(record: dict[str, Any]) -> list[Any]:
    ranges = (
        f"{name} {p['minimum']:g}..{p['maximum']:g}" for name, p in record["parameters"].items()
    )
    errors = (
        f"{name} {percent(error)}"
        for name, error in (record.get("errors") or {}).get("rom", {}).items()
    )
    return [
        f"{record['name']}@{record['version']}",
        record["cells"],
        ", ".join(ranges),
        ", ".join(errors),
    ]
