"""What the solve adds to a compressible manifold of time and parameters, on fresh test runs.

python -m benchmarks.controls [cns1] [cns1-sharp] [cns2] [shock-tube]
"""

import sys
import tomllib
from pathlib import Path

import numpy as np

from benchmarks.accuracy import airfoil_study
from benchmarks.common import bundle, percent, runs, study_file, table, training_run, variant
from benchmarks.tutorials import tutorial_study, values
from romcore import load_model
from romcore.errors import RomserveError
from romcore.parameters.interpolation import fit_interpolant
from romcore.parameters.laws import Blend
from romcore.predict.predictor import Predictor
from romcore.roms.compressible.builder import AugmentedBuilder
from romcore.train.data.dataset import Member
from romcore.train.scoring import relative_errors
from romcore.train.training import Training

SEED, EVERY = 25, 5


def fresh(inside: tuple, below: tuple, above: tuple) -> list[float]:
    random = np.random.default_rng(SEED)
    drawn = [*random.uniform(*inside, 3), random.uniform(*below), random.uniform(*above)]
    return np.round(drawn, 3).tolist()


def studies(name: str) -> tuple[Path, Path]:
    """The one that the other benchmarks train, and the same with the fresh test runs."""
    if name == "shock-tube":
        pressures = fresh((1e4, 2e4), (9e3, 9.8e3), (2.02e4, 2.1e4))
        return (study := tutorial_study(name, values("pressure", *pressures))), study
    study = airfoil_study(name)
    training = [run for run in tomllib.loads(study.read_text())["runs"] if run["role"] == "train"]
    tests = [
        training_run({"mach": mach}) | {"role": "test"}
        for mach in fresh((2, 5), (1.7, 1.95), (5.05, 5.3))
    ]
    study_file(name, needed=tests)
    return study, variant(study, "controls", runs=training + tests)


def all_pressures(training: Training, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters and p (runs, steps, cells) of the training runs and of the extra ones."""
    builder, problem = AugmentedBuilder(training), training.problem
    nodes = list(training.nodes)
    fields = [run.read("p", slice(None))[steps] for run in training.runs]
    for plan in builder.augmenter.plans():
        batch = builder.augmenter.march(plan, np.tile(steps, (len(plan), 1)))
        for history, weights, states in zip(
            batch.histories, batch.weights, batch.states, strict=True
        ):
            if not np.isclose(nodes, history[0]).all(axis=1).any():
                rest = problem.reference.at(Blend(history[0], weights))[:, problem.columns("p")[0]]
                nodes.append(history[0])
                fields.append(states[:, :, problem.slots("p")[0]] + rest.astype(np.float32))
    return np.array(nodes), np.array(fields, np.float32)


def method_error(predictor: Predictor, member: Member, steps: np.ndarray, method: str) -> str:
    try:
        found = predictor.predict(member.values, options={"method": method}).field("p")[steps]
    except RomserveError:
        return "fails"
    exact = member.run.read("p", slice(None))[steps]
    return percent(
        relative_errors(predictor.model.problem.mesh.geometry.volumes, found, exact).mean()
    )


def compare(name: str) -> None:
    study, tested = studies(name)
    predictor, training, rows = load_model(bundle(study)), runs(study), []
    steps = np.arange(EVERY, training.problem.n_steps, EVERY)
    nodes, fields = all_pressures(training, steps)
    interpolant = fit_interpolant(nodes, fields[:, ::4])
    for member in runs(tested).dataset.with_role("test"):
        blended = np.tensordot(interpolant.weights(member.point).astype("f4"), fields, axes=1)
        exact = member.run.read("p", slice(None))[steps]
        methods = ("interpolation", "latent-interpolation", "nm-lspg")
        plain, *others = (method_error(predictor, member, steps, own) for own in methods)
        more = percent(
            relative_errors(training.problem.mesh.geometry.volumes, blended, exact).mean()
        )
        rows.append([f"{member.point[0]:g}", plain, more, *others])
    print(f"{name}, with {len(nodes)} runs in all: {predictor.model.defaults}\n")
    table(["at", methods[0], "with the extra runs", *methods[1:]], rows)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ("cns1", "cns1-sharp", "cns2", "shock-tube"):
        compare(chosen)
