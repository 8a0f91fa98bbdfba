"""The fairing, whose every run snappyHexMesh meshes anew, against shapes drawn afterwards.

python -m benchmarks.shapes SEED [SHAPES]
"""

import shutil
import sys
import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from benchmarks.build import made
from benchmarks.common import HOME, percent, runs, table, variant
from romcore import optimise
from romcore.design.build import Build
from romcore.io.snapshots.file import SnapshotFile
from romcore.io.snapshots.run import Run
from romcore.kernels.arrays import Floats
from romcore.morphing.transfer import Reconstruction, Transfer
from romcore.parameters.interpolation import fit_interpolant
from romcore.predict.predictor import Prediction, Predictor
from romcore.predict.quantity_errors import quantity_errors
from romcore.progress import silent
from romcore.train.data.dataset import Member
from romcore.train.own_mesh import from_prediction, saved_quantities

EXAMPLE = Path(__file__).parent.parent / "examples/fairing"
RIVALS, SHIFTS = 150, 5


def prepare(label: str, shift: float = 0.0) -> Build:
    """`shift` moves the background mesh's lines by that share of a finest cell, both ways."""
    if not (folder := HOME / "builds" / label).exists():
        blocks = shutil.copytree(EXAMPLE, folder) / "case/system/blockMeshDict"
        text = blocks.read_text().replace("-0.81", f"{-0.81 + 0.0025 * shift:g}")
        text = text.replace("1.59", f"{1.59 + 0.0025 * shift:g}")
        blocks.write_text(text.replace(" 0.8 ", f" {0.8 * (1 + 0.05 * shift):g} "))
    build = Build(folder / "study.toml", None, None, silent, lambda line: print(line, flush=True))
    build.loop.save()
    return build


def drags(predictor: Predictor, build: Build, label: str, points: list[dict[str, float]]) -> Floats:
    """The solver's."""
    found = []
    for run in made(build, label, points, "test"):
        request = predictor.predict(run["parameters"]).request
        found.append(saved_quantities(request, SnapshotFile(build.folder / run["case"]))["body.cd"])
    return np.concatenate(found)


def errors(run: Run, fields: dict[str, Floats]) -> list[float]:
    """In U, in p and in p on the body, all on the run's own mesh."""
    mesh, faces = run.mesh, run.mesh.patch("body").faces
    areas = np.linalg.norm(mesh.geometry.face_areas[faces], axis=1)
    on_body, volumes = np.bincount(mesh.owner[faces], areas, mesh.n_cells), mesh.geometry.volumes

    def relative(name: str, weights: Floats) -> float:
        exact = run.read(name, slice(1))[0].reshape(mesh.n_cells, -1)
        wrong = fields[name].reshape(exact.shape) - exact
        return float(np.sqrt((weights @ wrong**2).sum() / (weights @ exact**2).sum()))

    return [relative("U", volumes), relative("p", volumes), relative("p", on_body)]


def predicted(prediction: Prediction, run: Run) -> dict[str, Floats]:
    mapping = from_prediction(prediction.request, run.mesh, np.arange(run.mesh.n_cells))
    return {name: mapping(name, prediction.field(name)[:, mapping.cells]) for name in "Up"}


def remeshed(first: Run, second: Run) -> list[float]:
    """The errors of one run as a prediction of the same shape on another mesh."""
    mapping = Transfer(first.mesh, second.mesh).in_cells
    return errors(second, {n: mapping(n, first.read(n, slice(1))[:, mapping.cells]) for n in "Up"})


def unmorphed(training: list[Member], test: Member) -> dict[str, Floats]:
    """Each run mapped straight to the test run's mesh, and blended as suits that field best."""
    mesh, found = (test.run.unmapped or test.run).mesh, {}
    sources = [member.run.unmapped or member.run for member in training]
    mappings = [Reconstruction(own.mesh, mesh.geometry.cell_centres[:, :2]) for own in sources]
    for name in "Up":
        pairs = zip(sources, mappings, strict=True)
        values = np.concatenate([m(name, own.read(name, slice(1))[:, m.cells]) for own, m in pairs])
        weighted = np.einsum("rc...,c->rc...", values, np.sqrt(mesh.geometry.volumes))
        interpolant = fit_interpolant(np.array([member.point for member in training]), weighted)
        found[name] = np.tensordot(interpolant.weights(test.point), values, 1)
    return found


def fresh_shapes(predictor: Predictor, build: Build, seed: int, count: int) -> None:
    random = np.random.default_rng(seed)
    points = [build.loop.space.constant(own) for own in random.random((count, 3))]
    listed = tomllib.loads(build.loop.study.read_text())["runs"]
    listed = [own for own in listed if own["role"] == "train"]
    study = variant(
        build.loop.study, "fresh", runs=listed + made(build, f"fresh-{seed}", points, "test")
    )
    dataset = runs(study).dataset
    rows: dict[str, list[list[float]]] = {}
    for member in dataset.with_role("test"):
        run = member.run.unmapped or member.run
        for method in ("auto", "interpolation", "linear-lspg"):
            prediction = predictor.predict(member.values, options={"method": method})
            exact = saved_quantities(prediction.request, run)["body.cd"][0]
            drag = abs(prediction.quantities["body.cd"][0] - exact)
            found = errors(run, predicted(prediction, run))
            bound = quantity_errors(prediction, ["body.cd"]).bounds["body.cd"]
            held = found[0] <= prediction.error_bound["U"], drag <= bound
            rows.setdefault(method, []).append([*found, drag / exact, bound / exact, *held])
        plain = errors(run, unmorphed(dataset.with_role("train"), member))
        rows.setdefault("mapped without morphing", []).append(plain)
    table(
        ["mean (largest)", "U", "p", "p on the body", "cd", "its bound", "U's holds", "cd's holds"],
        (
            [
                label,
                *(f"{percent(own.mean())} ({percent(own.max())})" for own in np.array(found).T[:5]),
                *(int(own.sum()) for own in np.array(found).T[5:]),
            ]
            for label, found in rows.items()
        ),
    )


def main(seed: str, count: str = "12") -> None:
    build = prepare("fairing")
    predictor, space = build.run(build.folder.with_name("model.rom")), build.loop.space
    print(" ".join(predictor.model.card["verdict"]), predictor.model.card["errors"], "\n")
    fresh_shapes(predictor, build, int(seed), int(count))

    shapes = [space.constant(own) for own in qmc.LatinHypercube(3, seed=1).random(3)]
    shifted = [prepare(f"fairing-{number}", number / SHIFTS) for number in range(SHIFTS)]
    found = np.array([drags(predictor, own, "scatter", shapes) for own in shifted])
    scatter = found.std(axis=0, ddof=1) / found.mean(axis=0)
    print(f"Meshing alone scatters cd by {', '.join(map(percent, scatter))}%")
    files = [sorted(own.folder.glob("scatter/*.h5")) for own in shifted]
    apart = [
        remeshed(*map(SnapshotFile, pair))
        for a, b in pairwise(files)
        for pair in zip(a, b, strict=True)
    ]
    print(f"and U, p and p on the body by {', '.join(map(percent, np.mean(apart, axis=0)))}%\n")

    best = optimise(predictor, minimise="body.cd")
    label = "optimum-" + "-".join(f"{own:.5f}" for own in best["parameters"].values())
    checked = drags(predictor, build, label, [best["parameters"]])[0]
    rivals = [space.constant(own) for own in qmc.LatinHypercube(3, seed=0).random(RIVALS)]
    print(best["parameters"], best["warnings"], "\n")
    table(
        ["cd at the optimum, predicted", "its bound", "by OpenFOAM", f"the best of {RIVALS} runs"],
        [
            [
                best["quantities"]["body.cd"],
                best["error_bound"]["body.cd"],
                checked,
                drags(predictor, build, "rivals", rivals).min(),
            ]
        ],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
