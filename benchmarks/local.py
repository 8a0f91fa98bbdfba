"""Local manifolds: the switch between CNS-2's windows, or INS-2's local bases against a global one.

python -m benchmarks.local cns2|ins2
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy import chosen_study
from benchmarks.common import FIGURES, bundle, percent, runs, table
from romcore import load_model
from romcore.predict.fields import FieldDecoder
from romcore.roms.defect.builder import LocalRomBuilder
from romcore.train.compression import disturbances
from romcore.train.scoring import score

MODES = (5, 10, 20, 40, 80)


def switch() -> None:
    study = chosen_study("cns2")
    predictor, rows = load_model(bundle(study)), []
    step = predictor.model.regions[0].roms[1].takes_over
    steps = range(step - 10, step + 12)
    for member in runs(study).dataset.with_role("test"):
        prediction = predictor.predict(member.values, options={"method": "nm-lspg"})
        latent = prediction.trajectory.latent[steps]
        errors = score(member.run, steps, {"": (prediction.request, latent)})[""]["p"].relative
        pressure = FieldDecoder(prediction.request).decode("p", np.array(steps), latent)
        moves = np.sqrt(np.square(np.diff(pressure, axis=0)) @ member.run.mesh.geometry.volumes)
        rows.append(
            [
                member.point[0],
                percent(errors[10]),
                percent(errors[11]),
                f"{moves[10] / np.median(moves):.2f}",
            ]
        )
    table(
        ["Mach", "error in p before, %", "after, %", "change in that step / in those around it"],
        rows,
    )


def projection_errors(study: Path) -> np.ndarray:
    """By number of modes: the test runs' mean error, relative to their scaled disturbance."""
    training = runs(study)
    builder, dataset = LocalRomBuilder(training), training.dataset
    builder.compress()
    regions = [builder.study.region_runs(region) for region in builder.study.regions]
    errors = []
    for member in dataset.with_role("test"):
        own = min(regions, key=lambda r: abs(builder.nodes[list(r)].mean() - member.point[0]))
        modes = builder.basis(own, builder.study.windows[0]).modes[:, :, : max(MODES)]
        steps = range(1, builder.problem.n_steps, 3)
        scaled = (
            np.concatenate(
                list(disturbances(builder.problem, member.run, training.references[0], steps))
            )
            * training.weights
        )
        coefficients = np.tensordot(scaled * training.weights, modes, axes=2)
        flat = (modes * training.weights[:, :, None]).reshape(-1, modes.shape[-1])
        snapshots = scaled.reshape(len(scaled), -1)
        misses = (snapshots - coefficients[:, :count] @ flat[:, :count].T for count in MODES)
        errors.append([np.linalg.norm(miss) / np.linalg.norm(snapshots) for miss in misses])
    return np.mean(errors, axis=0)


def bases() -> None:
    curves = {
        "one global basis": projection_errors(chosen_study("ins2")),
        "four local bases": projection_errors(chosen_study("ins2", form="local")),
    }
    table(["modes", *MODES], ([name, *map(percent, errors)] for name, errors in curves.items()))
    figure = Figure(figsize=(6, 3), layout="constrained")
    axis = figure.subplots()
    for name, errors in curves.items():
        axis.semilogy(MODES, 100 * errors, "o-", label=name)
    axis.set(xlabel="modes", ylabel="projection error, % of disturbance")
    axis.legend()
    figure.savefig(FIGURES / "local-bases.png", dpi=90)


if __name__ == "__main__":
    {"cns2": switch, "ins2": bases}[sys.argv[1]]()
