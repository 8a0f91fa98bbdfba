"""Studies whose runs OpenFOAM made on different meshes."""

import json
import shutil
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import tomli_w
from scipy.spatial import ConvexHull

from romcore import build_model, load_model, train_model
from romcore.design.journal import read_journal
from romcore.io.foam.case import FoamCase
from romcore.io.foam.mesh import read_polymesh
from romcore.io.foam.parser import FoamFile
from romcore.io.snapshots.file import SnapshotFile
from romcore.morphing.morph import Morph
from romcore.train.data.inspection import inspect
from romcore.train.own_mesh import saved_quantities
from rommodels.naca.case import Airfoil
from rommodels.openfoam import run_program
from rommodels.simulate import simulate
from tests.channel import Channel
from tests.helpers import ROOT, edit, need_openfoam, romserve, small_study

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


def block(*ends):
    """It stands on the symmetry plane."""
    return np.array(list(product(*ends)))


def car(slant, nose, width):
    """With a rounded front and a slanted back. Its layers have slivers at the front's edges."""
    front = [
        (nose * (1 - np.cos(a)), 0.55 + 0.45 * np.sin(a)) for a in np.linspace(0, np.pi / 2, 8)
    ]
    points = [
        (x, 0.2 + y * s, 0.3 + z * s)
        for x, s in front
        for y in (-0.09, 0.09)
        for z in (-width, width)
    ]
    back = [(0.35, 0.29), (0.55, 0.29 - 0.2 * np.tan(np.radians(slant))), (0.55, 0.11)]
    return np.array(points + [(x, y, 0.3 + z) for x, y in back for z in (-width, width)])


def snapped(case, points):
    """The mesh about their convex hull."""
    hull, lines = ConvexHull(points), ["v {} {} {}".format(*own) for own in points]
    for corners, plane in zip(hull.simplices, hull.equations, strict=True):
        is_outward = np.cross(*np.diff(points[corners], axis=0)) @ plane[:3] > 0
        lines.append("f {} {} {}".format(*1 + corners[:: 1 if is_outward else -1]))
    (case / "constant/triSurface").mkdir(exist_ok=True)
    (case / "constant/triSurface/body.obj").write_text("\n".join(lines) + "\n")
    run_program(case, "blockMesh")
    run_program(case, "snappyHexMesh", "-overwrite")
    return read_polymesh(lambda name: FoamFile(case / "constant/polyMesh" / name))[0]


@pytest.mark.parametrize(
    "shapes",
    [
        [
            block((0.02, 0.33), (-1, 0.13), (0.22, 0.37)),
            block((0.07, 0.46), (-1, 0.17), (0.2, 0.41)),
        ],
        [car(22, 0.1, 0.1), car(33, 0.06, 0.08)],
    ],
)
def test_snappy_meshes_in_three_dimensions_are_morphed(fairing, shapes):
    changes = {
        "blockMeshDict": {"(30 10 1)": "(24 8 6)", " 0.04)": " 0.6)"},
        "snappyHexMeshDict": {
            "(4 4)": "(2 3)",
            "(1 3)": "(1 0)",
            "(1 2)": "(1 0)",
            "Layers 2": "Layers 4",
            "Thickness     0.6": "Thickness 0.3",
        },
    }
    for name, pairs in changes.items():
        for old, new in pairs.items():
            path = fairing / "case/system" / name
            path.write_text(path.read_text().replace(old, new))
    reference, wanted = (snapped(fairing / "case", own) for own in shapes)
    assert reference.n_cells != wanted.n_cells
    morphed = Morph(reference).onto(wanted)
    found, exact = (
        np.abs(m.geometry.face_areas[m.patch("body").faces]).sum(0) for m in (morphed, wanted)
    )
    assert found == pytest.approx(exact, rel=0.01)
    assert morphed.geometry.volumes.sum() == pytest.approx(wanted.geometry.volumes.sum(), rel=1e-4)


def test_a_gas_on_meshes_of_its_own(tmp_path):
    machs, case = (
        [2.0, 2.3, 2.6, 3.0],
        Airfoil(cells=(36, 20), travel=0.004, steps=60, save_every=2),
    )
    settings = {"physics": "compressible", "manifold": {"iterations": 100, "extra_runs": 0}}
    study = small_study("gas", case, "mach", machs, [], solve={"defect": True}, **settings)
    for run, cells in zip(study.runs[::2], [(38, 20), (35, 22)], strict=True):
        study.own_cases[run["case"]] = replace(case, cells=cells)
    card = train_model(simulate(study, "builtin", tmp_path), tmp_path / "gas.rom").model.card
    assert 0 < card["errors"]["mapping"]["rho"] < card["errors"]["rom"]["rho"] < 0.05
    assert "not mapped" in (tmp_path / "gas.report.html").read_text()
