"""Studies as people leave them: each trains rightly, or is refused with its cause."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from romcore import RomserveError, train_model
from romcore.io.export.archive import EXPORTERS, write_folder
from romcore.io.export.frames import Frames
from romcore.io.foam.case import FoamCase
from romcore.io.foam.writer import zones_text
from romcore.train.data.inspection import inspect
from rommodels.openfoam import run_program
from tests.channel import Channel
from tests.helpers import edit, relative_error

pytestmark = pytest.mark.slow
CHANNEL, SPEED = Channel(), {"speed": 0.9}


def trained(channel, folder, **settings):
    return train_model(channel.study(folder, **settings), folder / "model.rom")


def export(prediction, folder):
    frames = Frames(prediction.request, prediction.trajectory.latent)
    write_folder(folder, EXPORTERS["openfoam"](frames))
    return folder


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return trained(CHANNEL, tmp_path_factory.mktemp("plain")).predict(SPEED)


def test_a_large_ambient_pressure_loses_nothing(tmp_path, plain):
    found = trained(replace(CHANNEL, ambient=1e7), tmp_path).predict(SPEED)
    assert relative_error(found.field("p")[1:] - 1e7, plain.field("p")[1:]) < 2e-3
    assert relative_error(found.quantities["floor.fy"], plain.quantities["floor.fy"]) < 2e-3
    exported = FoamCase(export(found, tmp_path / "out")).read("p", slice(-1, None))
    assert relative_error(exported - 1e7, plain.field("p")[-1]) < 2e-3


def test_a_run_at_rest_does_no_harm(tmp_path):
    predictor = trained(CHANNEL, tmp_path, speeds=(0.0, 0.5, 1.0))
    assert max(predictor.model.card["errors"]["rom"].values()) < 0.03
    assert max(predictor.predict({"speed": 0.75}).error_estimate.values()) < 0.1


def test_purged_runs_begin_where_their_times_do(tmp_path, plain):
    def purge(case):
        edit(case / "system/controlDict", "runTimeModifiable", "purgeWrite 12; runTimeModifiable")

    found = trained(CHANNEL, tmp_path, change=purge).predict(SPEED)
    assert found.times == pytest.approx(plain.times[-12:])
    drag = plain.quantities["floor.cd"][-1]
    assert found.quantities["floor.cd"][-1] == pytest.approx(drag, rel=2e-3)


def test_late_times_get_a_folder_each_and_the_solver_restarts_with_its_zones(tmp_path):
    def change(case):
        (case / "0").rename(case / "15000")
        edit(case / "system/controlDict", "startTime 0", "startTime 15000")
        edit(case / "system/controlDict", "endTime 0.8", "endTime 15000.8")
        zones = zones_text("cellZones", {"plate": np.array([3, 4, 5])})
        (case / "constant/polyMesh/cellZones").write_text(zones)

    outlet = {"type": "advective", "fieldInf": "(1 0 0)", "lInf": 30, "value": "uniform (1 0 0)"}
    channel = replace(CHANNEL, conditions={"U": {"right": outlet}})
    case = export(trained(channel, tmp_path, change=change).predict(SPEED), tmp_path / "out")
    assert len(FoamCase(case).times) == 21
    assert "plate" in (case / "constant/polyMesh/cellZones").read_text()
    assert "lInf 30" in (case / "15000.4/U").read_text()
    own = tmp_path / "run-0.9"
    shutil.copytree(own, case, dirs_exist_ok=True, ignore=shutil.ignore_patterns("1*", "polyMesh"))
    edit(case / "system/controlDict", "startTime 15000", "startTime 15000.4")
    shutil.rmtree(case / "15000.8")
    run_program(case, "pimpleFoam")
    found, exact = (FoamCase(path).read("U", slice(-1, None)) for path in (case, own))
    assert relative_error(found, exact) < 2e-3


def stop_early(folder):
    for name in ("0.64", "0.68", "0.72", "0.76", "0.8"):
        shutil.rmtree(folder / "run-1.0" / name)


def repeat_a_run(folder):
    edit(folder / "study.toml", "speed = 1.2", "speed = 1.0000000000000002")


def use_an_unknown_wall(folder):
    path = folder / "run-1.0/0.8/U"
    path.write_bytes(path.read_bytes().replace(b"noSlip", b"myWall"))


@pytest.mark.parametrize("damage", [stop_early, repeat_a_run, use_an_unknown_wall])
def test_inspect_gives_trainings_own_reason(tmp_path, damage):
    study = CHANNEL.study(tmp_path, test=())
    assert inspect(study)["problems"] == []
    damage(tmp_path)
    with pytest.raises(RomserveError) as refusal:
        train_model(study, tmp_path / "model.rom")
    assert inspect(study)["problems"] == [str(refusal.value)]


@pytest.mark.parametrize(
    ("channel", "field", "level"),
    [(Channel("buoyantBoussinesqPimpleFoam"), "T", 300), (Channel(dye=True), "dye", 0)],
)
def test_heat_and_a_dye_follow_their_own_equations(tmp_path, channel, field, level):
    predictor = trained(channel, tmp_path, manifold={"iterations": 1500, "extra_runs": 8})
    assert predictor.model.card["equations"]["own"]
    exact = FoamCase(tmp_path / "run-0.9").read(field, slice(None))
    assert relative_error(predictor.predict(SPEED).field(field) - level, exact - level) < 0.01
