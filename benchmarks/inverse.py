"""Calibration against OpenFOAM's test runs with 2% noise, and suggested runs against plain designs.

python -m benchmarks.inverse [cavity] [wake] [designs]
"""

import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.stats import qmc

from benchmarks.common import HOME, bundle, percent, runs, table
from benchmarks.tutorials import tutorial_study
from benchmarks.wake import coarse_study
from romcore import calibrate, load_model, train_model
from romcore.progress import silent
from rommodels.catalogue import shipped_study
from rommodels.greedy import grow, training_run
from rommodels.simulate import ensure_runs


def draws(study: Path, places: list[tuple[float, ...]], count: int) -> None:
    """On the first two test runs in turn."""
    predictor, members = load_model(bundle(study)), runs(study).dataset.with_role("test")[:2]
    centres = members[0].run.mesh.geometry.cell_centres
    cells = [int(np.linalg.norm(centres - place, axis=1).argmin()) for place in places]
    probes = {name: centres[cell].tolist() for name, cell in zip("abc", cells, strict=True)}
    exact = [member.run.read("U", slice(1, None))[:, cells, :2] for member in members]
    misses, held, times = [], [], []
    for seed in range(count):
        member, clean = members[seed % 2], exact[seed % 2]
        noise = np.random.default_rng(seed).standard_normal(clean.shape)
        noisy = clean + 0.02 * np.sqrt(np.mean(clean**2, axis=0)) * noise
        readings = {
            f"{name}.U{axis}": {"times": member.run.times[1:], "values": noisy[:, i, j]}
            for (i, name), (j, axis) in product(enumerate(probes), enumerate("xy"))
        }
        start = time.perf_counter()
        found = calibrate(predictor, readings, probes=probes)
        times.append(time.perf_counter() - start)
        truth = member.values.items()
        misses.append([abs(found.parameters[name] / value - 1) for name, value in truth])
        held.append([found.intervals[n][0] <= value <= found.intervals[n][1] for n, value in truth])
    columns = zip(predictor.parameters, np.max(misses, axis=0), np.sum(held, axis=0), strict=True)
    rows = ([name, percent(miss), f"{own} of {count}"] for name, miss, own in columns)
    table([f"in a median {np.median(times):.1f} s", "worst error", "intervals that hold"], rows)


def cavity() -> None:
    places = [(0.0275, 0.0875, 0.005), (0.0775, 0.0725, 0.005), (0.0525, 0.0375, 0.005)]
    for name in ("cavity", "wide-cavity"):
        draws(tutorial_study(name), places, 100)


def wake() -> None:
    draws(coarse_study(), [(0.4, 0.2, 0.5), (0.6, 0.25, 0.5), (0.9, 0.15, 0.5)], 100)


def designs() -> None:
    """The polar's worst error over its test runs inside the range, and eight more."""
    shipped, folder = shipped_study("polar"), HOME / "studies/polar-designs"

    def placed(shares: Any) -> list[dict[str, Any]]:
        points = ((round(10 * a, 2), round(1e6 * 4**b, -3)) for a, b in np.array(shares).tolist())
        return [training_run({"angle": angle, "reynolds": number}) for angle, number in points]

    tests = [run | {"role": "test"} for run in placed(qmc.Sobol(2, seed=0).random(8))]
    tests += [run for run in shipped.runs if run["role"] == "test"][:-1]

    def worst(name: str, card: dict[str, Any]) -> list[object]:
        errors = (max(run["errors"]["rom"][f]["mean"] for run in card["runs"]) for f in "Up")
        return [name, len(card["provenance"]["training_runs"]), *map(percent, errors)]

    def fixed(name: str, shares: Any) -> list[object]:
        members = placed(shares) + tests
        ensure_runs(replace(shipped, runs=members), "openfoam", folder, silent)
        (folder / "fixed.toml").write_text(tomli_w.dumps(shipped.settings | {"runs": members}))
        return worst(name, train_model(folder / "fixed.toml", folder / "fixed.rom").model.card)

    rows = [
        fixed("grid", list(product(np.linspace(0, 1, 5), repeat=2))),
        fixed("Latin hypercube", qmc.LatinHypercube(2, seed=0).random(15)),
    ]
    study = replace(shipped, runs=[run for run in shipped.runs if run["role"] == "train"] + tests)
    for _ in grow(study, "openfoam", folder, tolerance=0, budget=15):
        rows.append(worst("suggested", load_model(folder / "grown.rom").model.card))
    table(["design", "runs", "worst error in U", "in p"], rows)


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (cavity, wake, designs)}
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
