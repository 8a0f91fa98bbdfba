"""Small models, trained once, and one running service that holds them."""

import fcntl
import os
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest

from romclient import Client
from romcore import load_model
from romcore.io.registry.store import Registry
from romcore.io.snapshots.file import SnapshotFile
from romcore.predict.predictor import Predictor
from romcore.reduction.sampling.table import FIXED_METHODS
from romcore.train.pipeline import train
from rommodels.ahmed.case import AhmedBody
from rommodels.naca.case import Airfoil
from rommodels.simulate import simulate
from tests.cavity import Cavity
from tests.channel import Channel
from tests.helpers import Stack, need, need_openfoam, small_study


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """These models' runs, and the kernels that only they need, take over a minute."""
    for item in items:
        if {"ahmed", "steady"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["installed", "newer"])
def each_openfoam(request, monkeypatch):
    """NEWER_OPENFOAM is the folder in which conda-forge's is installed."""
    need_openfoam()
    if request.param == "newer":
        need(prefix := os.environ.get("NEWER_OPENFOAM"), "conda-forge's OpenFOAM in NEWER_OPENFOAM")
        monkeypatch.setenv("PATH", f"{prefix}/bin{os.pathsep}{os.environ['PATH']}")
        monkeypatch.delenv("WM_PROJECT_DIR", raising=False)
    return request.param


@dataclass
class Trained:
    study: Path
    bundle: Path
    predictor: Predictor
    truth: SnapshotFile  # the first test run

    @property
    def card(self):
        return self.predictor.model.card


def build(factory, study, solver):
    """Parallel test processes share the folder; the first to come trains."""
    base = factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / study.name
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        path = simulate(study, solver, folder)
        if not (folder / "model.rom").exists():
            train(path, folder / "model.rom")
    truth = SnapshotFile(folder / "runs/test-0.h5")
    return Trained(path, folder / "model.rom", load_model(folder / "model.rom"), truth)


GAUGES = {
    "forces": {"airfoil": {"patch": "airfoil", "area": 1.0}},
    "probes": {"above": [0.5, 0.2, 0.5]},
}


@pytest.fixture(scope="session")
def airfoil(tmp_path_factory):
    study = small_study(
        "airfoil",
        Airfoil(cells=(36, 20), travel=0.004, steps=240, save_every=2),
        "mach",
        [2.0, 2.2, 2.45, 2.7, 3.0],
        [2.55],
        physics="compressible",
        manifold={"modes": 24, "iterations": 1000},
        solve={"defect": True},
        sampling={"methods": FIXED_METHODS, "points": [80], "forced": {"inflow": 3}},
        quantities=GAUGES,
    )
    return build(tmp_path_factory, study, "builtin")


@pytest.fixture(scope="session")
def manoeuvre(tmp_path_factory):
    knots = np.random.default_rng(1).uniform(2, 2.6, (9, 3)).round(2).tolist()
    schedules = [{"times": [0.0, 0.3, 0.6], "values": values} for values in knots]
    study = small_study(
        "manoeuvre",
        Airfoil(cells=(24, 12), limiter="vanLeer", time_step=0.003, steps=200, save_every=2),
        "mach",
        schedules,
        [{"times": [0.0, 0.2, 0.5], "values": [2.2, 2.3, 2.45]}],
        physics="compressible",
        manifold={"modes": 40, "latent": 8, "width": 48, "iterations": 1000, "extra_runs": 24},
        solve={"points": 100, "substeps": 1},
        quantities=GAUGES,
    )
    return build(tmp_path_factory, study, "builtin")


@pytest.fixture(scope="session")
def ahmed(tmp_path_factory):
    need_openfoam()
    force = {"patch": "body", "area": 0.112, "lift": [0.0, 0.0, 1.0]}
    study = small_study(
        "ahmed",
        AhmedBody(size="tiny", time_step=5e-4, steps=60),
        "slant",
        [15.0, 20.0, 25.0, 30.0],
        [22.0],
        physics="incompressible",
        manifold={"iterations": 600},
        solve={"defect": True},
        quantities={"forces": {"body": force}, "probes": {"wake": [1.2, 0.01, 0.2]}},
    )
    return build(tmp_path_factory, study, "openfoam")


SURGE = {"times": [0.0, 0.08, 0.14, 0.2, 0.28], "values": [0.6, 0.6, 1.0, 1.0, 0.7]}


@pytest.fixture(scope="session")
def cavity(tmp_path_factory):
    need_openfoam()
    settings = {"physics": "incompressible", "manifold": {"iterations": 1000, "extra_runs": 32}}
    study = small_study("cavity", Cavity(), "lid", [0.5, 0.75, 1.0], [0.85, SURGE, 0.7], **settings)
    study.own_cases["runs/test-2.h5"] = Cavity(steps=360)
    return build(tmp_path_factory, study, "openfoam")


@pytest.fixture(scope="session")
def steady(tmp_path_factory):
    need_openfoam()
    quantities = {
        "forces": {"floor": {"patch": "bottom", "area": 2.0, "length": 2.0}},
        "patches": {"inlet": {"patch": "left"}, "outlet": {"patch": "right"}},
    }
    channel = Channel("simpleFoam", cells=(20, 12), steps=300, save_every=150)
    settings = {"physics": "incompressible", "quantities": quantities}
    study = small_study("steady", channel, "speed", [0.5, 0.8, 1.1, 1.5], [0.95], **settings)
    return build(tmp_path_factory, study, "openfoam")


@pytest.fixture(scope="session")
def registry(tmp_path_factory, airfoil, manoeuvre):
    folder = tmp_path_factory.mktemp("registry")
    for trained in (airfoil, manoeuvre):
        Registry(str(folder), folder).publish(trained.bundle)
    return folder


@pytest.fixture(scope="session")
def stack(tmp_path_factory, registry):
    with Stack(tmp_path_factory.mktemp("home"), registry=registry, max_body_mb=1) as running:
        running.wait_for_workers()
        yield running


@pytest.fixture
def client(stack):
    with Client(stack.url) as connected:
        yield connected
