"""demo: the whole path, from runs to a streamed prediction."""

import shlex
import warnings
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from romcli.flags import Port
from romcli.progress import progress_bars
from romcli.serve import default_workers, service, wait_for_stop
from romcore.resources import percent

if TYPE_CHECKING:
    from romworker.settings import Settings


def demo(
    port: Port = 8000,
    exit_after: Annotated[bool, Option("--exit", help="Stop after one prediction.")] = False,
) -> None:
    """Train on an airfoil at constant speeds, then fly a manoeuvre. Needs no OpenFOAM."""
    from rommodels.catalogue import shipped_study
    from romserver.app import listen
    from romworker.settings import read_settings

    settings, port = read_settings(), 0 if exit_after and port == 8000 else port
    listen(settings, "127.0.0.1", port).close()  # a busy port should not cost a training
    folder, study = settings.home / "studies" / "demo-manoeuvre", shipped_study("demo")
    speeds = [f"{run['parameters']['mach']:g}" for run in study.runs if run["role"] == "train"]
    print(f"Training on an airfoil at the constant Mach numbers {', '.join(speeds)}.", flush=True)
    model = _build(settings, folder)
    test = next(run for run in study.runs if run["role"] == "test")
    with service(settings, "127.0.0.1", port, min(2, default_workers()), quiet=True) as url:
        _compare(url, model, test["parameters"], folder / test["case"])
        _tell_of_files(settings, folder)
        if not exit_after:
            print(f"Fly it yourself: {url}/#page=live&model=demo", flush=True)
            print(f"Dashboard: {url}/   API: {url}/docs   Ctrl-C stops.", flush=True)
            wait_for_stop()


def _build(settings: "Settings", folder: Path) -> str:
    """Do whichever steps have not been done, and return name@version."""
    from rommodels.catalogue import shipped_study
    from rommodels.simulate import simulate

    bundle = folder / "demo.rom"
    with progress_bars() as progress:
        study = simulate(shipped_study("demo"), "builtin", folder, progress=progress)
        if not bundle.exists():
            from romcore.train.pipeline import train

            train(study, bundle, progress=progress)
    record = settings.open_registry().publish(bundle)
    return f"{record['name']}@{record['version']}"


def _compare(url: str, model: str, parameters: dict[str, Any], truth: Path) -> None:
    import numpy as np

    from romclient import Client
    from romcore.io.snapshots.file import SnapshotFile

    run, machs = SnapshotFile(truth), parameters["mach"]["values"]
    exact, volumes = run.read("p", slice(None)), run.mesh.geometry.volumes
    with Client(url) as client, warnings.catch_warnings(action="ignore"):  # workers are starting
        client.predict(model, parameters, steps=2).wait()
        jobs = [client.predict(model, own) for own in ({"mach": machs[0]}, parameters)]
        fields = ([snapshot.fields["p"] for snapshot in job.snapshots(["p"])] for job in jobs)
        held, flown = (
            np.sqrt((np.square(p - exact) @ volumes) / (np.square(exact) @ volumes))[1:].mean()
            for p in fields
        )
        solve = jobs[1].wait()["timings"]["solve_seconds"]
    solver, way = run.setup.wall_seconds or 0.0, " to ".join(f"{m:g}" for m, _ in groupby(machs))
    print(
        f"\nA manoeuvre that it never saw, from Mach {way}:\n"
        f"  error in p against the solver's run of it: {percent(flown)} "
        f"({percent(held)} if the manoeuvre is ignored)\n"
        f"  solved in {1e3 * solve:.0f} ms, {solver / solve:.0f} times faster than romserve's "
        f"built-in explicit solver ({solver:.2g} s)\n"
        "  The gain grows with the mesh and with the solver's cost: see docs/benchmarks.md.\n",
        flush=True,
    )


def _tell_of_files(settings: "Settings", folder: Path) -> None:
    from romcore.kernels.compiled import cache_folder

    def size(path: Path) -> str:
        files = (file for file in (path, *path.rglob("*")) if file.is_file())
        return f"{sum(file.stat().st_size for file in files) / 1e6:.0f} MB"

    kernels, registry = cache_folder(), settings.registry or settings.home / "registry"
    print(
        f"The demo left {size(folder)} of runs, a bundle and its report (demo.report.html), and "
        f"{size(kernels)} of compiled code. To remove them:\n"
        f"  rm -r {shlex.join(map(str, (folder, kernels)))}\n"
        f"It also published a copy of the bundle, of {size(folder / 'demo.rom')}, "
        f"to {registry}; remove that too if it holds no model of yours.",
        flush=True,
    )
