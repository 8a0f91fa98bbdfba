"""The rSVD on one and two ranks, and beside other libraries'.

python -m benchmarks.rsvd ranks       (the first window of CNS-2)
python -m benchmarks.rsvd libraries   (sharp CNS-1; needs scikit-learn, pymor and ezyrb)
"""

import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.accuracy import airfoil_study
from benchmarks.common import WORK, bundle, percent, runs, seconds, study_file, table
from romcore.progress import silent
from romcore.train.compression import Snapshots, disturbances
from romcore.train.ranks import Ranks
from romcore.train.training import prepare

THIS = [sys.executable, "-m", "benchmarks.rsvd"]
MODES = 150


def peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f}"


def one_job() -> None:
    ranks = Ranks.from_environment()
    with ranks.led(WORK / "parcels") as leads:
        if leads:
            training = prepare(airfoil_study("cns2"), WORK, ranks, silent)
            given = training.problem, training.runs, training.references, training.weights
            start = time.perf_counter()
            basis = Snapshots(*given, range(301)).compress(300, None, 0, ranks, silent)
            print(f"{time.perf_counter() - start:.1f}", peak(), f"{basis.singular_values[-1]:.6g}")


def on_ranks() -> None:
    mpiexec = Path(sys.executable).with_name("mpiexec")
    rows = (
        [n, *subprocess.check_output([mpiexec, "-n", n, *THIS, "job"], text=True).split()]
        for n in "12"
    )
    table(["ranks", "seconds", "peak of rank 0, GB", "300th singular value"], rows)


def one_library(name: str) -> None:
    """With the same oversampling and power iterations, from the files on disk to the modes."""
    training = runs(study_file("cns1-sharp"))
    steps, start = range(training.problem.n_steps), time.perf_counter()

    def blocks():
        for run, reference in zip(training.runs, training.references, strict=True):
            for block in disturbances(training.problem, run, reference, steps):
                yield (block * training.weights).reshape(len(block), -1)

    if name == "romserve":
        snapshots = Snapshots(
            training.problem, training.runs, training.references, training.weights, steps
        )
        modes = (
            snapshots.compress(MODES, None, 0, Ranks(), silent).modes * training.weights[:, :, None]
        ).reshape(-1, MODES)
    elif name == "scikit-learn":
        from sklearn.utils.extmath import randomized_svd

        start = time.perf_counter()
        matrix = np.concatenate(list(blocks()))
        # Its default leaves out the normalisation, and loses the weak modes in float32.
        settings = {"n_oversamples": 20, "n_iter": 1, "power_iteration_normalizer": "LU"}
        modes = randomized_svd(matrix, MODES, random_state=0, **settings)[2].T
    else:
        from pymor.algorithms.rand_la import randomized_svd
        from pymor.core.logger import set_log_levels
        from pymor.operators.numpy import NumpyMatrixOperator

        set_log_levels({"pymor": "WARN"})
        start = time.perf_counter()
        operator = NumpyMatrixOperator(np.concatenate(list(blocks())).T)
        modes = randomized_svd(operator, MODES, oversampling=20, power_iterations=1)[0].to_numpy()
    cost, modes = [f"{time.perf_counter() - start:.1f}", peak()], modes.astype(np.float32)
    squares = np.sum(
        [[np.linalg.norm(b - b @ modes @ modes.T) ** 2, np.linalg.norm(b) ** 2] for b in blocks()],
        axis=0,
    )
    print(*cost, percent(np.sqrt(squares[0] / squares[1])))


def ezyrb() -> None:
    """POD-RBF over Mach number and step, on the pressure alone."""
    from ezyrb import POD, RBF, Database, ReducedOrderModel

    from romcore import load_model

    study = study_file("cns1-sharp")
    dataset, predictor = runs(study).dataset, load_model(bundle(study))
    steps = np.arange(0, 626, 2)  # a dense RBF system on every step would take minutes

    def inputs(mach: float, at: np.ndarray) -> np.ndarray:
        return np.column_stack([np.full(len(at), (mach - 2) / 3), at / 625])

    training = dataset.with_role("train")
    points = np.concatenate([inputs(member.point[0], steps) for member in training])
    fields = np.concatenate([member.run.read("p", slice(None, None, 2)) for member in training])
    rom = ReducedOrderModel(
        Database(points, fields), POD("randomized_svd", rank=MODES), RBF()
    ).fit()
    methods = {
        "EZyRB POD-RBF": lambda mach: rom.predict(inputs(mach, np.arange(626))),
        "romserve nm-lspg": lambda mach: predictor.predict(
            {"mach": mach}, options={"method": "nm-lspg"}
        ).field("p"),
        "romserve interpolation": lambda mach: predictor.predict(
            {"mach": mach}, options={"method": "interpolation"}
        ).field("p"),
    }
    rows = []
    for name, predict in methods.items():
        errors = []
        for member in (m for m in dataset.with_role("test") if 2 <= m.point[0] <= 5):
            exact, volumes = member.run.read("p", slice(None)), member.run.mesh.geometry.volumes
            misses = np.square(predict(member.point[0]) - exact) @ volumes
            errors.append(np.sqrt(misses / (np.square(exact) @ volumes))[1:].mean())
        rows.append(
            [name, f"{1e3 * seconds(partial(predict, 3.3), 3):.0f}", percent(np.mean(errors))]
        )
    table(["626 pressure fields", "ms", "error in p, %"], rows)


def libraries() -> None:
    names = ("romserve", "scikit-learn", "pyMOR")
    rows = (
        [n, *subprocess.check_output([*THIS, "library", n], text=True).split()[-3:]] for n in names
    )
    table(["rSVD", "seconds", "peak, GB", "projection error, %"], rows)
    ezyrb()


if __name__ == "__main__":
    commands = {"ranks": on_ranks, "libraries": libraries, "job": one_job, "library": one_library}
    commands[sys.argv[1]](*sys.argv[2:])
