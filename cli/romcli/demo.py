"""demo: the whole path, from runs to a streamed prediction."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from romcli.flags import Port
from romcli.output import percent, print_errors, progress_bars
from romcli.serve import default_workers, service, wait_for_stop

if TYPE_CHECKING:
    from romworker.settings import Settings


def demo(
    port: Port = 8000,
    exit_after: Annotated[bool, Option("--exit", help="Stop after one prediction.")] = False,
) -> None:
    """Simulate an airfoil, train a model, serve it, and stream a prediction. Needs no OpenFOAM."""
    from rommodels.catalogue import shipped_study
    from romserver.app import listen
    from romworker.settings import read_settings

    settings, port = read_settings(), 0 if exit_after and port == 8000 else port
    listen(settings, "127.0.0.1", port).close()  # a busy port should not cost a training
    folder = settings.home / "studies" / "demo-builtin"
    model = _build(settings, folder)
    test = next(run for run in shipped_study("demo").runs if run["role"] == "test")
    with service(settings, "127.0.0.1", port, min(2, default_workers()), quiet=True) as url:
        _compare(url, model, test["parameters"], folder / test["case"])
        if not exit_after:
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
    print_errors(record)
    return f"{record['name']}@{record['version']}"


def _compare(url: str, model: str, parameters: dict[str, float], truth: Path) -> None:
    import numpy as np

    from romclient import Client
    from romcore.snapshots.file import SnapshotFile

    run = SnapshotFile(truth)
    exact, volumes = run.read("p", slice(None)), run.mesh.geometry.volumes
    with Client(url) as client:
        client.predict(model, parameters, steps=2).wait()  # until a worker has started
        start = time.perf_counter()
        job = client.predict(model, parameters)
        pressure = np.array([snapshot.fields["p"] for snapshot in job.snapshots(["p"])])
        streamed = time.perf_counter() - start
        solve = job.wait()["timings"]["solve_seconds"]
    errors = np.sqrt((np.square(pressure - exact) @ volumes) / (np.square(exact) @ volumes))[1:]
    solver = run.setup.wall_seconds or 0.0
    print(
        f"Streamed {len(pressure)} pressure fields at Mach {parameters['mach']:g}, which training "
        f"never saw, in {streamed:.2f} s"
    )
    print(
        f"Error in p: {percent(errors.mean())}. Solve: {1e3 * solve:.0f} ms, {solver / solve:.0f} "
        f"times faster than the built-in solver ({solver:.1f} s)",
        flush=True,
    )
