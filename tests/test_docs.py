"""The manual's examples, run as they stand."""

import json
import re
import subprocess
import sys
import tomllib

import h5py
import numpy as np
import pytest

from romcore import load_model, train_model
from romcore.io.foam.conditions import TYPES
from romcore.io.inputs.design import Design
from romcore.io.inputs.options import Options
from romcore.io.inputs.study import Manifold
from romcore.io.registry.store import Registry
from romcore.io.snapshots.file import SnapshotFile
from rommodels.catalogue import shipped_study
from rommodels.simulate import simulate
from romworker.settings import Settings
from tests.helpers import ROOT, Stack, environment, need_openfoam


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def run_blocks(name, language, folder, url="", live="manoeuvre"):
    code = "\n".join(re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL))
    code = code.replace("http://127.0.0.1:8000", url).replace('model="demo"', repr(live))
    code = code.replace('"demo"', '"airfoil"')
    command = ["bash", "-euo", "pipefail", "-c"] if language == "sh" else [sys.executable, "-c"]
    result = subprocess.run(
        [*command, code], cwd=folder, env=environment(folder), capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
def test_your_own_case(tmp_path):
    need_openfoam()
    run_blocks("your-own-case", "sh", tmp_path)
    card = load_model(tmp_path / "cavity.rom").model.card
    assert card["varying"] == {"viscosity": "linear", "U on movingWall": "linear"}
    assert card["build"]["met"]
    assert max(card["errors"]["rom"].values()) < 0.02
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["fields/U"].shape == (101, 400, 3)
    assert (tmp_path / "view/cavity.pvd").exists()

    output = run_blocks("inverse", "sh", tmp_path)
    with h5py.File(tmp_path / "found.h5") as file:
        found = json.loads(file.attrs["parameters"])
    assert found == pytest.approx({"nu": 0.0028, "lid": 0.85}, rel=0.02)
    assert "worst error after" in output


def test_curl(tmp_path, stack):
    output = run_blocks("api", "sh", tmp_path, stack.url)
    assert '"status":"succeeded"' in output
    assert "index,status,mach" in output
    assert len((tmp_path / "snapshots.ndjson").read_text().splitlines()) == 2


def test_umbridge(tmp_path, stack, airfoil):
    mean, spread = map(
        float, re.findall(r"\d\.\d+", run_blocks("api", "python", tmp_path, stack.url))
    )
    drag = [airfoil.predictor.predict({"mach": m}).quantities["airfoil.cd"][-1] for m in (2.4, 2.6)]
    assert (mean, spread) == pytest.approx((np.mean(drag), np.std(drag)), abs=3e-4)


def test_python(tmp_path, stack):
    output = run_blocks("python", "python", tmp_path, stack.url)
    assert "(121, 720)" in output
    assert "of the wanted pressure" in output
    assert (tmp_path / "p.png").exists()
    assert (tmp_path / "table.csv").read_text().count("succeeded") == 8


@pytest.mark.slow
def test_the_control_loop_settles_on_the_demos_model(tmp_path, airfoil):
    """The small models' runs end before their flow has settled."""
    train_model(simulate(shipped_study("demo"), "builtin", tmp_path), tmp_path / "trained.rom")
    for bundle in (tmp_path / "trained.rom", airfoil.bundle):
        Registry(str(tmp_path / "registry"), tmp_path).publish(bundle)
    with Stack(tmp_path / "home", registry=tmp_path / "registry") as own:
        output = run_blocks("python", "python", tmp_path, own.url, live="demo")
    assert float(re.search(r"holds (\S+)", output)[1]) == pytest.approx(1, abs=0.004)


def test_another_solvers_data(tmp_path):
    run_blocks("formats", "python", tmp_path)
    run = SnapshotFile(tmp_path / "couette.h5")
    assert run.mesh.geometry.volumes == pytest.approx([1 / 32] * 32)
    assert run.read("U", slice(50, 51))[0, 16, 0] == pytest.approx(0.427, abs=0.002)


def test_the_reference_pages_are_complete():
    names = {
        "operations": [name.upper() for name in Settings.model_fields],
        "methods": Options.model_fields,
        "studies": Manifold.model_fields,
        "openfoam": TYPES,
    }
    assert [n for name, wanted in names.items() for n in wanted if f"`{n}`" not in page(name)] == []


@pytest.mark.parametrize("name", ["README.md", "docs/studies.md"])
def test_the_designs_that_are_shown_are_valid(name):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / name).read_text(), re.DOTALL)
    [design] = [tomllib.loads(own)["design"] for own in blocks if "[design]" in own]
    assert Design.model_validate(design).parameters["speed"].patches == ("inlet",)
