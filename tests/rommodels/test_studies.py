"""The shipped studies, on OpenFOAM's own output."""

from dataclasses import replace

import numpy as np
import pytest

from romcore import load_model
from romcore.design.loop import Goal
from romcore.errors import InputError
from romcore.io.inputs.study import Study
from romcore.io.snapshots.file import SnapshotFile
from romcore.train.pipeline import train
from rommodels.ahmed.case import AhmedBody
from rommodels.ahmed.geometry import morph
from rommodels.ahmed.meshing import base_mesh
from rommodels.builtin import march
from rommodels.catalogue import shipped_study, study_names
from rommodels.naca.case import Airfoil
from rommodels.openfoam import run_program
from rommodels.simulate import grow, simulate
from tests.channel import Channel
from tests.helpers import need_openfoam, relative_error, small_study, variant


@pytest.mark.parametrize("name", study_names())
def test_every_shipped_study_is_a_valid_study(name):
    shipped = shipped_study(name)
    assert Study.model_validate(shipped.settings | {"runs": shipped.runs}).name == name


def test_the_wake_in_a_duct_has_a_sound_mesh_and_its_mean_inflow(tmp_path):
    need_openfoam()
    case = replace(shipped_study("wake-3d").case, side=9, layers=10, steps=4, save_every=2)
    case.write(tmp_path / "case", {"speed": 1.2}, tmp_path)
    run_program(tmp_path / "case", "checkMesh")
    assert "Mesh OK." in (tmp_path / "case/log.checkMesh").read_text()
    simulate(small_study("duct", case, "speed", [1.2], []), "openfoam", tmp_path)
    run = SnapshotFile(tmp_path / "runs/train-0.h5")
    outflow = run.read("phi", slice(-1, None))[0, run.mesh.patch("outlet").faces].sum()
    assert outflow == pytest.approx(1.2 * 0.41**2, rel=0.02)
    assert run.mesh.solved_axes == (0, 1, 2)


@pytest.mark.slow
def test_a_shipped_study_grows_by_the_same_loop(tmp_path):
    need_openfoam()
    channel = Channel("simpleFoam", cells=(20, 12), steps=300, save_every=150)
    study = small_study("grown", channel, "speed", [0.5, 1.5], [0.95], physics="incompressible")
    path = grow(study, "openfoam", tmp_path, Goal(0.0, 7, checks=0))
    card = load_model(path.with_suffix(".rom")).model.card
    assert len(card["provenance"]["training_runs"]) == 7
    assert [run["case"] for run in card["runs"]] == ["test-0.h5"]
    assert card["build"]["rounds"][-1]["errors"][0] < min(card["build"]["rounds"][0]["errors"])


@pytest.mark.slow
def test_a_compressible_study_grows_by_drafts(tmp_path):
    case = Airfoil(cells=(24, 12), travel=0.006, steps=100, save_every=2)
    manifold = {"modes": 16, "iterations": 300, "extra_runs": 8, "schedules": False}
    study = small_study(
        "gas", case, "mach", [2.0, 3.0], [2.4], physics="compressible", manifold=manifold
    )
    path = grow(study, "builtin", tmp_path, Goal(0.0, 6, checks=0))
    drafted, final = load_model(path.with_suffix(".rom")).model.card["build"]["rounds"]
    assert (drafted["runs"], len(drafted["errors"]), final["runs"]) == (4, 2, 6)
    assert final["errors"][0] < final["bound"] < 0.5


@pytest.mark.slow
def test_a_sonicfoam_study_needs_no_defect_and_resumes(tmp_path):
    need_openfoam()
    case = Airfoil(cells=(36, 20), travel=0.004, steps=160)
    study = small_study(
        "sonic",
        case,
        "mach",
        [2.0, 2.3, 2.6, 3.0],
        [2.45],
        physics="compressible",
        manifold={"iterations": 500, "extra_runs": 16, "schedules": False},
    )
    simulate(study, "openfoam", tmp_path)
    kept = (tmp_path / "runs/train-0.h5").stat().st_mtime_ns
    (tmp_path / "runs/test-0.h5").unlink()
    card = train(simulate(study, "openfoam", tmp_path), tmp_path / "out.rom").model.card
    assert (tmp_path / "runs/train-0.h5").stat().st_mtime_ns == kept
    assert card["errors"]["rom"]["p"] < 0.005
    assert not card["equations"]["defect"]
    assert card["notes"][0] == "p on outflow: waveTransmissive is approximated as non-reflecting"


def test_the_built_in_scheme_matches_rhocentralfoam_on_a_schedule(tmp_path):
    need_openfoam()
    case = Airfoil(
        "rhoCentralFoam", 0.002, cells=(36, 20), limiter="vanLeer", steps=150, save_every=50
    )
    schedule = {"times": [0.0, 0.1, 0.3], "values": [2.0, 2.4, 2.2]}
    study = small_study("central", case, "mach", [schedule], [])
    theirs = SnapshotFile(simulate(study, "openfoam", tmp_path).parent / "runs/train-0.h5")
    start = np.column_stack([theirs.read(name, slice(1))[0] for name in "UpT"])
    ours = list(march(theirs.mesh, theirs.setup, theirs.conditions, start, steps=150, every=150))
    assert theirs.conditions["U"]["inflow"].at(0.05).tolist() == pytest.approx([2.2, 0, 0])
    assert relative_error(ours[-1][:, 3] - 1, theirs.read("p", slice(3, 4)) - 1) < 0.02


@pytest.mark.slow
def test_extra_runs_follow_rhocentralfoam_after_its_shocks_reach_the_open_boundary(tmp_path):
    need_openfoam()
    case = Airfoil("rhoCentralFoam", 0.003, cells=(24, 12), limiter="vanLeer", steps=500)
    *schedules, unseen = (
        {"times": [0.0, 0.7, 1.5], "values": values}
        for values in ([2.0, 2.5, 2.1], [2.4, 2.1, 2.5], [2.2, 2.0, 2.3], [2.3, 2.4, 2.1])
    )
    manifold = {"modes": 40, "latent": 8, "width": 48, "iterations": 800, "extra_runs": 16}
    settings = {"manifold": manifold, "solve": {"points": 100, "substeps": 1}}
    study = small_study(
        "open", case, "mach", schedules, [unseen], physics="compressible", **settings
    )
    card = train(simulate(study, "openfoam", tmp_path), tmp_path / "out.rom").model.card
    assert card["equations"]["miss"] < 0.005
    assert card["errors"]["rom"]["p"] < 3 * card["errors"]["autoencoder"]["p"] < 0.015


def test_the_ahmed_model_predicts_fields_and_drag(ahmed):
    errors, mesh = ahmed.card["errors"], ahmed.truth.mesh
    for field in ("U", "p"):
        assert errors["rom"][field] < 2 * errors["autoencoder"][field] < 0.015
    assert ahmed.card["varying"] == {"mesh points": "interpolated"}
    prediction, faces = ahmed.predictor.predict({"slant": 22.0}), mesh.patch("body").faces
    drag = (
        ahmed.truth.read("p", slice(None))[:, mesh.owner[faces]]
        @ mesh.geometry.face_areas[faces, 0]
    )
    assert prediction.quantities["body.pressure.fx"] == pytest.approx(drag, rel=0.01)
    assert prediction.field("nut").shape == (13, mesh.n_cells)
    with pytest.raises(InputError, match=r"would invert cell \d+"):
        ahmed.predictor.predict({"slant": 400.0})


def test_a_turbulent_flow_round_a_changing_shape_needs_no_defect(ahmed, tmp_path):
    study = variant(
        ahmed.study, tmp_path, solve=None, manifold={"iterations": 600, "extra_runs": 8}
    )
    card = train(study, tmp_path / "own.rom").model.card
    assert (card["equations"]["defect"], card["warnings"]) == (False, [])
    assert card["errors"]["rom"]["U"] < 3e-4
    assert card["errors"]["rom"]["p"] < 0.006


@pytest.mark.parametrize("slant", [15.0, 35.0])
def test_the_morphed_mesh_has_its_slant_and_passes_checkmesh(ahmed, tmp_path, slant):
    shared = ahmed.study.parent / "shared"
    AhmedBody(size="tiny").write(tmp_path, {"slant": slant}, shared)
    run_program(tmp_path, "checkMesh")
    assert "Mesh OK." in (tmp_path / "log.checkMesh").read_text()
    mesh = morph(base_mesh("tiny", shared), slant)
    centres, areas = (a[mesh.patch("body").faces] for a in mesh.geometry[:2])
    rear = (abs(centres[:, 0] - 0.95) < 0.05) & (abs(centres[:, 1]) < 0.12) & (centres[:, 2] > 0.2)
    assert np.degrees(np.arctan(areas[rear, 0].sum() / areas[rear, 2].sum())) == pytest.approx(
        slant, abs=2
    )


def test_a_slant_that_would_invert_a_cell_is_refused(ahmed):
    with pytest.raises(InputError, match="slant=89 would invert"):
        morph(base_mesh("tiny", ahmed.study.parent / "shared"), 89.0)
