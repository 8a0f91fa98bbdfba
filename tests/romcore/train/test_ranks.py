"""Training under mpiexec gives what one process does."""

import pickle
import select
import shutil
import subprocess
import sys

import numpy as np
import pytest

from romcore import load_model
from romcore.train.ranks import Ranks
from tests import on_ranks
from tests.helpers import ROOT, environment, need

SOLVE = {"method": "linear-lspg"}


def launched(count, name, folder, *words, **variables):
    folder.mkdir(exist_ok=True)
    env = environment(folder) | variables
    need(mpiexec := shutil.which("mpiexec", path=env["PATH"]), "mpiexec")
    command = [mpiexec, "-n", str(count), sys.executable, "-m", "tests.on_ranks", name, folder]
    result = subprocess.run(
        [*command, *words], env=env, cwd=ROOT, capture_output=True, text=True, timeout=400
    )
    assert result.returncode == 0, result.stderr
    return (
        load_model(folder / "out.rom") if words else pickle.loads((folder / "found").read_bytes())
    )


@pytest.mark.parametrize(
    ("threads", "shares"), [("multiple", 3), pytest.param("serialized", 1, marks=pytest.mark.slow)]
)
def test_liftings_and_residence_times_do_not_depend_on_the_partition(threads, shares, tmp_path):
    exact = on_ranks.on_partitions(Ranks(), tmp_path)[1]
    count, found = launched(3, "on_partitions", tmp_path, MPI4PY_RC_THREAD_LEVEL=threads)
    assert count == shares
    for own, other in zip(found, exact, strict=True):
        assert other.any()
        assert np.array_equal(own, other)


def test_a_pump_reaches_its_mean_velocity():
    problem, velocities = on_ranks.pumped(True), on_ranks.on_partitions(Ranks(), None)[1][5]
    zone, volumes = problem.cells_of(None), problem.mesh.geometry.volumes
    mean = np.average(velocities[zone, :, 1], axis=0, weights=volumes[zone])
    assert mean @ [1, 0.2] == pytest.approx(1.04)


@pytest.mark.slow
def test_one_ranks_error_reaches_rank_0_and_the_next_step_works(tmp_path):
    errors = [f"rank {rank} at step {step}" for rank, step in [(0, 0), (1, 1), (2, 2), (0, 2)]]
    assert launched(3, "failing", tmp_path) == [*errors, [3, 3, 3]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters"), [("cavity", {"lid": 0.85}), ("steady", {"speed": 0.95})]
)
def test_a_large_mesh_gives_one_model_on_any_ranks(name, parameters, request, tmp_path):
    study = request.getfixturevalue(name).study
    models = [launched(count, "as_if_large", tmp_path / str(count), study) for count in (1, 3)]
    one, three = (own.predict(parameters, options=SOLVE) for own in models)
    assert np.array_equal(three.field("U"), one.field("U"))
    assert {own.name for own in (tmp_path / "3").iterdir()} == {"out.rom", "out.report.html"}


def test_an_abort_waits_until_the_launcher_has_read_the_error(tmp_path):
    program = (
        "import sys, mpi4py.MPI, romcore.train.ranks as module;"
        "print('the cause', file=sys.stderr, flush=True);"
        "module.Ranks().abort()"
    )
    command, env = [sys.executable, "-c", program], environment(tmp_path)
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as process:
        select.select([process.stderr], [], [])
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1)
        assert "the cause" in process.communicate(timeout=60)[1]
    assert process.returncode == 1
