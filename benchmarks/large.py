"""Training and serving as the mesh grows.

python -m benchmarks.large [LAYERS ...]
python -m benchmarks.large ranks LAYERS COUNT
python -m benchmarks.large gas
python -m benchmarks.large solver
python -m benchmarks.large dashboard LAYERS

The runs are the coarse wake's, mapped to a 3-D mesh of so many layers between symmetry planes. They
solve that mesh's equations too, so each size should have the errors of the 2-D mesh: 0 layers.
Above a million cells or so, the disk holds only the first half of each run, and 48 modes.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import tomli_w

from benchmarks.common import HOME, ROMSERVE, percent, table, training_run
from benchmarks.service import slider
from benchmarks.wake import COARSE
from romcore import load_model
from romcore.fv.conditions import Condition
from romcore.io.snapshots.file import SnapshotFile, write_snapshots
from rommodels.catalogue import shipped_study
from rommodels.layers import layered
from rommodels.naca.case import Airfoil
from rommodels.openfoam import run_program
from rommodels.simulate import simulate

DEPTH = 0.01  # of a layer: about the size of a cell in the wake
WHOLE = 300  # layers
SERVING = """
import json, sys, time, psutil
start = time.process_time()
from romcore import load_model
from romcore.fv.mesh.views import section
from romcore.predict.fields import FieldDecoder
model = load_model(sys.argv[1])
found = model.predict({"speed": 1.0}, options={"method": "linear-lspg"})
view = section(model.model.problem.mesh, 2)
FieldDecoder(found.request, view.cells).decode("U", found.steps[-1:], found.trajectory.latent[-1:])
first, _, _ = time.process_time() - start, found.quantities, found.error_bound
start = time.process_time()
for _ in range(5):
    model.solve(found.request)
solve = (time.process_time() - start) / 5
memory = psutil.Process().memory_info()
print(json.dumps([first, solve, memory.rss - memory.shared]))
"""


def mapped(source: Path, target: Path, layers: int, steps: slice) -> None:
    run = SnapshotFile(source)
    mesh, faces = layered(run.mesh, DEPTH * np.arange(layers + 1), "symmetry")
    faces = np.minimum(faces, len(run.mesh.open_faces))  # nothing flows between the layers
    conditions = {
        field: {
            name: replace(
                own,
                value=np.concatenate([own.value] * layers)
                if np.ndim(own.value) > (field == "U")
                else own.value,
            )
            for name, own in by_patch.items()
        }
        | {mesh.patches[-1].name: Condition("slip")}
        for field, by_patch in run.conditions.items()
    }

    def frames() -> Iterator[dict[str, Any]]:
        for step in range(len(run.times))[steps]:
            own = {name: run.read(name, slice(step, step + 1))[0] for name in ("U", "p", "phi")}
            flux = DEPTH / np.ptp(run.mesh.points[:, 2]) * np.append(own.pop("phi"), 0)[faces]
            yield {n: np.concatenate([own[n]] * layers) for n in own} | {"phi": flux.astype("f4")}

    times = run.times[steps]
    setup = run.setup.model_copy(update={"end_time": times[-1]})
    write_snapshots(
        target, mesh=mesh, setup=setup, conditions=conditions, times=times, frames=frames()
    )


def study(layers: int) -> Path:
    runs = [training_run({"speed": speed}) for speed in (0.9, 1.05, 1.2)]
    runs.append(training_run({"speed": 0.97}) | {"role": "test"})
    case = replace(
        COARSE, steps=round(3 / COARSE.time_step), save_every=round(0.04 / COARSE.time_step)
    )
    steps, modes = (slice(None), 128) if layers <= WHOLE else (slice(38), 48)
    settings = {"name": "large", "physics": "incompressible", "manifold": {"modes": modes}}
    shipped = replace(shipped_study("wake"), case=case, runs=runs, settings=settings, own_cases={})
    flat = simulate(shipped, "openfoam", HOME / "studies/large-0")
    folder = flat.parent.with_name(f"large-{layers}")
    for name in (run["case"] for run in runs if not (folder / run["case"]).exists()):
        mapped(flat.parent / name, folder / name, layers, steps)
    (folder / "study.toml").write_text(tomli_w.dumps(settings | {"runs": runs}))
    return folder / "study.toml"


def watched_training(study: Path, bundle: Path) -> tuple[float, float]:
    """Processor seconds, and the peak of the memory that is not a cache of some file."""
    command = [*ROMSERVE, "train", study, "-o", bundle]
    process, peak, seconds = psutil.Popen(command, stdout=sys.stderr), 0, 0.0
    while process.poll() is None:
        memory, seconds = process.memory_info(), sum(process.cpu_times()[:2])
        peak = max(peak, memory.rss - memory.shared)
        time.sleep(0.05)
    if process.returncode:
        sys.exit(f"{command} failed")
    return seconds, peak


def measured(layers: int) -> list[object]:
    path = study(layers)
    seconds, peak = watched_training(path, bundle := path.with_suffix(".rom"))
    model = load_model(bundle).model
    [test] = model.card["runs"]
    left_out = {
        row["method"]: row["mean"]
        for row in model.card["cross_validation"]["rows"]
        if "betw" in row["requests"]
    }
    errors = (
        [test["errors"]["rom"][name]["mean"] for name in "Up"],
        *([left_out[own][n] for n in "Up"] for own in ("linear-lspg", "nm-lspg")),
    )
    first, solve, held = json.loads(
        subprocess.check_output([sys.executable, "-c", SERVING, bundle])
    )
    return [
        model.problem.mesh.n_cells,
        *(f"{own:.3g}" for own in (seconds / 60, peak / 1e9, bundle.stat().st_size / 1e9)),
        *(" / ".join(map(percent, own)) for own in errors),
        *(f"{own:.3g}" for own in (1e3 * solve, first, held / 1e9)),
    ]


def gas_study() -> Path:
    """The airfoil on 250,240 cells, solved by sonicFoam while its bow shock forms."""
    runs = [training_run({"mach": mach}) for mach in (2.0, 2.4, 3.0)]
    runs.append(training_run({"mach": 2.65}) | {"role": "test"})
    case = Airfoil(cells=(680, 368), travel=0.001, steps=160, save_every=2)
    shipped = replace(shipped_study("cns1"), case=case, runs=runs, own_cases={})
    return simulate(shipped, "openfoam", HOME / "studies/large-gas")


def on_a_gas() -> None:
    path = gas_study()
    seconds, peak = watched_training(path, bundle := path.with_suffix(".rom"))
    card, runs = load_model(bundle).model.card, map(SnapshotFile, path.parent.glob("runs/*.h5"))
    solver = np.mean([run.setup.wall_seconds for run in runs])
    print(f"A run takes {solver:.0f} s, and training {seconds:.0f} s and {peak / 1e9:.2g} GB")
    print(card["equations"]["summary"], card["notes"], card["runs"][0]["errors"], sep="\n")


def solver_steps() -> None:
    """The pace of the shipped `wake-3d`, from its fifth step to its fifteenth."""
    case = replace(shipped_study("wake-3d").case, steps=15, save_every=15)
    with tempfile.TemporaryDirectory(dir=HOME) as folder:
        case.write(Path(folder), {"speed": 1.0}, Path(folder))
        run_program(Path(folder), case.solver)
        log = Path(folder, f"log.{case.solver}").read_text()
    times = [float(own) for own in re.findall(r"ExecutionTime = (\S+) s", log)]
    print(f"A step takes {(times[13] - times[3]) / 10:.1f} s")


def on_ranks(layers: int, count: int) -> None:
    path, start, peaks = study(layers), time.perf_counter(), dict[int, int]()
    train = [*ROMSERVE, "train", path, "-o", path.with_suffix(".rom")]
    process = psutil.Popen(["mpiexec", "-n", str(count), *train], stdout=sys.stderr)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            for rank in process.children(recursive=True):
                memory = rank.memory_info()
                peaks[rank.pid] = max(peaks.get(rank.pid, 0), memory.rss - memory.shared)
        time.sleep(0.2)
    if process.returncode:
        sys.exit("training failed")
    sizes = ", ".join(f"{own / 1e9:.2f}" for own in sorted(peaks.values())[::-1][:count])
    print(f"{count} ranks take {(time.perf_counter() - start) / 60:.1f} min, and {sizes} GB")


if __name__ == "__main__" and sys.argv[1:2] == ["ranks"]:
    on_ranks(*map(int, sys.argv[2:]))
elif __name__ == "__main__" and sys.argv[1:] == ["gas"]:
    on_a_gas()
elif __name__ == "__main__" and sys.argv[1:] == ["solver"]:
    solver_steps()
elif __name__ == "__main__" and sys.argv[1:2] == ["dashboard"]:
    slider(study(int(sys.argv[2])).with_suffix(".rom"), "speed", (0.92, 1.18))
elif __name__ == "__main__":
    HEADER = ["cells", "training, min", "GB", "bundle, GB", "test run", "linear-lspg", "nm-lspg"]
    HEADER += ["solve, ms", "first slice, s", "serving, GB"]
    table(HEADER, (measured(int(own)) for own in sys.argv[1:] or (0, 27, 265)))
