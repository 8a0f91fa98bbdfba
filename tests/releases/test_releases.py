"""What released commits stored opens whole, and predicts what it did. They are rebuilt from git."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

from romclient import Client
from romcore import load_model
from tests.helpers import ROOT, Stack, need, need_openfoam, relative_error, romserve

pytestmark = pytest.mark.slow
RELEASES = {"a319b9c": 1, "5d57386": 2, "e536293": 3, "74549bf": 4}  # with their bundle formats
STORE = Path(__file__).with_name("store.py")
_KEPT_SECONDS = 48 * 3600  # well within the week for which stored jobs are kept


@pytest.fixture(scope="module", params=RELEASES)
def stored(request):
    need_openfoam()
    tree = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    need(tree.returncode == 0, "the git history")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "romserve-ci"
    folder = cache / f"{request.param}-{hashlib.sha256(STORE.read_bytes()).hexdigest()[:8]}"
    folder = folder.resolve()  # rmtree follows no link
    done = folder / "stored.json"
    if not (done.exists() and time.time() - done.stat().st_mtime < _KEPT_SECONDS):
        if folder.exists():
            shutil.rmtree(folder)
        (code := folder / "code").mkdir(parents=True)
        subprocess.run(["tar", "x"], input=tree.stdout, cwd=code, check=True)
        packages = [code / name for name in ("", "models", "worker", "server", "client", "cli")]
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, packages))}
        command = [sys.executable, STORE, folder, str(RELEASES[request.param])]
        subprocess.run(command, cwd=code, env=env, check=True)
    with h5py.File(folder / "constant.rom") as file:
        assert file.attrs["version"] == RELEASES[request.param]
    return folder, json.loads(done.read_text())


def test_bundles_predict_as_they_did(stored):
    folder, record = stored
    for number, (name, parameters, options, estimate) in enumerate(record["asked"]):
        found = load_model(folder / f"{name}.rom").predict(parameters, options=options)
        # These releases rounded a stage's matrix more coarsely, by up to 4e-4 of the result.
        rounded = found.request.model.kinds[0] == "incompressible" and found.trajectory.evaluations
        most = 1e-3 if rounded else 1e-5
        with np.load(folder / f"{number}.npz") as before:
            for field in "Up":
                assert relative_error(found.field(field), before[field]) < most, (name, options)
            assert set(found.quantities) == set(before) - {"U", "p"}
            size = max(float(np.abs(before[label]).max()) for label in found.quantities)
            slack = max(most, 1e-4) * size
            for label, series in found.quantities.items():
                assert series == pytest.approx(before[label], abs=slack), (name, label)
        for field, before in estimate.items():  # by today's error model, from the stored errors
            assert before / 4 < found.error_estimate[field] < 4 * before, (name, options, field)
            assert found.error_bound[field] > found.error_estimate[field]


def test_the_registry_and_the_jobs_are_served(stored, tmp_path):
    folder, record = stored
    home = shutil.copytree(
        folder / "home", tmp_path / "home", ignore=shutil.ignore_patterns("socket")
    )
    names, jobs = [asked[0] for asked in record["asked"]], record["jobs"]
    with Stack(home) as stack, Client(stack.url) as client:
        assert {model["name"] for model in client.models()} == set(names)
        assert list(client.existing_sweep(jobs["sweep"]).results()) == jobs["rows"]
        for job, name in (("finished", "constant"), ("queued", "schedules")):
            found = [each.fields["p"] for each in client.prediction(jobs[job]).snapshots(["p"])]
            with np.load(folder / f"{names.index(name)}.npz") as before:
                assert relative_error(found, before["p"]) < 1e-5


def test_studies_train_and_prediction_files_restart(stored, tmp_path):
    folder, _ = stored
    restart = ["predict", folder / "schedules.rom", "-p", "mach=2.3", "--start", folder / "out.h5"]
    for command in (restart, ["train", folder / "liquid/study.toml", "-o", tmp_path / "new.rom"]):
        result = romserve(tmp_path, *command)
        assert result.returncode == 0, result.stderr
    assert load_model(tmp_path / "new.rom").model.card["errors"]["rom"]["U"] < 0.01
