"""Calibration against OpenFOAM's test runs with 2% noise, and suggested runs against plain designs.

python -m benchmarks.inverse [cavity] [wake]
"""

import sys
import time
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.common import bundle, percent, runs, table
from benchmarks.tutorials import tutorial_study
from benchmarks.wake import coarse_study
from romcore import calibrate, load_model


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


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (cavity, wake)}
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
