"""Studies whose runs OpenFOAM made on different meshes."""

import json
import shutil

import numpy as np
import pytest
import tomli_w

from romcore import build_model, load_model, train_model
from romcore.design.journal import read_journal
from romcore.io.foam.case import FoamCase
from romcore.io.foam.mesh import read_polymesh
from romcore.io.foam.parser import FoamFile
from romcore.io.snapshots.file import SnapshotFile
from romcore.morphing.morph import Morph
from romcore.train.data.inspection import inspect
from romcore.train.own_mesh import saved_quantities
from rommodels.openfoam import run_program
from tests.channel import Channel
from tests.helpers import ROOT, edit, need_openfoam, romserve

pytestmark = pytest.mark.slow


def hump(height):
    def shape(mesh):
        points = mesh.points.copy()
        points[:, 1] += height * np.exp(-((3 * (points[:, 0] - 1)) ** 2)) * (1 - points[:, 1])
        return mesh.moved(points)

    return shape


def test_a_transient_flow_on_meshes_of_its_own(tmp_path):
    cells = {0.05: (40, 20), 0.1: (42, 19), 0.15: (38, 21), 0.2: (41, 22), 0.13: (43, 20)}
    runs = []
    for height, own in cells.items():
        channel = Channel(cells=own, shape=hump(height), time_step=0.01, steps=60, save_every=3)
        channel.solve(tmp_path / str(height))
        role = "test" if height == 0.13 else "train"
        runs.append({"case": str(height), "parameters": {"height": height}, "role": role})
    study = {"name": "hump", "physics": "incompressible", "runs": runs}
    study |= {"manifold": {"iterations": 200, "extra_runs": 8}}
    study |= {"quantities": {"probes": {"above": [1.01, 0.31, 0.5]}}}
    (tmp_path / "study.toml").write_text(tomli_w.dumps(study))
    assert inspect(tmp_path / "study.toml")["varying"]["mesh points"] != "constant"

    predictor = train_model(tmp_path / "study.toml", tmp_path / "hump.rom")
    card, [run] = predictor.model.card, predictor.model.card["runs"]
    assert card["equations"]["own"]
    assert 0 < card["errors"]["mapping"]["U"] < card["errors"]["rom"]["U"] < 0.01
    assert run["errors"]["rom"]["U"]["mean"] < run["bound"]["U"]
    assert "mapping alone" in (tmp_path / "hump.report.html").read_text()
    solved = predictor.predict({"height": 0.13}, options={"method": "linear-lspg"})
    exact = saved_quantities(solved.request, FoamCase(tmp_path / "0.13"))["above.Ux"]
    assert solved.quantities["above.Ux"][2:] == pytest.approx(exact[2:], rel=0.03)
    shape = predictor.model.problem.mesh_at(solved.request.blend)
    floor = shape.geometry.face_centres[shape.patch("bottom").faces]
    assert floor[:, 1] == pytest.approx(0.13 * np.exp(-((3 * (floor[:, 0] - 1)) ** 2)), abs=2e-3)


@pytest.fixture
def fairing(tmp_path):
    """On a mesh of half the shipped one's fineness."""
    need_openfoam()
    folder = shutil.copytree(ROOT / "examples/fairing", tmp_path / "fairing")
    edit(folder / "case/system/blockMeshDict", "(60 20 1)", "(30 10 1)")
    edit(folder / "study.toml", "budget = 25", "budget = 13")
    return folder


def test_a_shape_is_built_optimised_and_verified(fairing):
    bundle = fairing / "out/fairing.rom"
    with pytest.warns(UserWarning, match="tolerance|error in"):
        predictor = build_model(fairing / "study.toml", bundle, jobs=1)
    assert predictor.model.card["errors"]["rom"]["U"] < 0.02
    cells = {SnapshotFile(own).mesh.n_cells for own in fairing.glob("study.build/runs/*.h5")}
    assert len(cells) > 3

    edit(fairing / "study.toml", "tolerance = 0.01", "tolerance = 0.03")
    flags = ["--minimise", "body.cd", "--subject-to", "nose + tail <= 0.28", "--verify", "--json"]
    result = romserve(fairing, "optimise", bundle, *flags)
    assert result.stdout, result.stderr
    found = json.loads(result.stdout)
    assert result.returncode == (not found["verified"]["agrees"]), result.stderr
    rounds = found["verified"]["runs"]
    assert len(read_journal(fairing / "study.build").runs) > 13
    assert all(own["difference"] > 0.03 for own in rounds[:-1])
    last, final = rounds[-1], load_model(bundle)
    assert found["verified"]["agrees"] == (last["difference"] <= 0.03)
    assert last["parameters"]["nose"] + last["parameters"]["tail"] < 0.283
    prediction = final.predict(last["parameters"])
    run = SnapshotFile(fairing / "study.build" / last["case"])
    assert last["solver"]["body.cd"] == saved_quantities(prediction.request, run)["body.cd"][0]
    assert last["model"]["body.cd"] == pytest.approx(prediction.quantities["body.cd"][0])

    values = (f"-p{name}={own}" for name, own in last["parameters"].items())
    export = ["--format", "openfoam", "-o", fairing / "export"]
    assert romserve(fairing, "predict", bundle, *values, *export).returncode == 0
    for name in ("system", "constant"):
        shutil.copytree(fairing / "case" / name, fairing / "export" / name, dirs_exist_ok=True)
    run_program(fairing / "export", "checkMesh")
    assert "Mesh OK" in (fairing / "export/log.checkMesh").read_text()


def test_snappy_meshes_in_three_dimensions_are_morphed(fairing):
    """A block with sharp edges that stands on a symmetry plane, and is moved and stretched."""
    case, meshes = fairing / "case", []
    edit(case / "system/blockMeshDict", "(30 10 1)", "(24 8 6)")
    text = (case / "system/blockMeshDict").read_text().replace(" 0.04)", " 0.6)")
    (case / "system/blockMeshDict").write_text(text)
    snappy = (case / "system/snappyHexMeshDict").read_text()
    corners = np.array(
        [[[0.02, -1, 0.22], [0.33, 0.13, 0.37]], [[0.07, -1, 0.2], [0.46, 0.17, 0.41]]]
    )
    for low, high in corners:
        block = "type searchableBox; min ({} {} {}); max ({} {} {});".format(*low, *high)
        own = snappy.replace("body.obj { type triSurfaceMesh; name body;", f"body {{ {block}")
        own = own.replace("level (4 4)", "level (2 2)").replace("(1 3)", "(1 0)")
        (case / "system/snappyHexMeshDict").write_text(own.replace("(1 2)", "(1 0)"))
        run_program(case, "blockMesh")
        run_program(case, "snappyHexMesh", "-overwrite")
        meshes.append(read_polymesh(lambda name: FoamFile(case / "constant/polyMesh" / name))[0])
    assert meshes[0].n_cells != meshes[1].n_cells
    morphed = Morph(meshes[0]).onto(meshes[1])
    areas = (
        np.abs(m.geometry.face_areas[m.patch("body").faces]).sum(0) for m in (morphed, meshes[1])
    )
    assert next(areas) == pytest.approx(next(areas), rel=0.01)
    assert morphed.geometry.volumes.sum() == pytest.approx(
        meshes[1].geometry.volumes.sum(), rel=1e-4
    )
