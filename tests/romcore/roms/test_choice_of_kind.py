"""Whether a study gets a defect, and what it is told."""

import shutil
from dataclasses import dataclass

import h5py
import pytest

from romcore import load_model
from romcore.errors import InputError
from romcore.io.foam.writer import write_dictionary
from romcore.train.pipeline import train
from rommodels.catalogue import ShippedStudy
from rommodels.simulate import simulate
from rommodels.wake.case import Wake
from tests.cavity import Cavity
from tests.conftest import SURGE
from tests.helpers import edit, need_openfoam, small_study

SMALL = {"physics": "incompressible", "manifold": {"iterations": 200, "extra_runs": 8}}


def trained(study, folder):
    need_openfoam()
    return train(simulate(study, "openfoam", folder), folder / "out.rom").model


@pytest.mark.slow
def test_without_phi_there_is_a_defect_and_every_refusal_says_why(cavity, tmp_path):
    folder = shutil.copytree(cavity.study.parent, tmp_path / "copy")
    with h5py.File(folder / "runs/train-1.h5", "r+") as file:
        del file["fields/phi"]
    edit(folder / "study.toml", "iterations = 1000", "iterations = 200")
    card = train(folder / "study.toml", folder / "out.rom").model.card
    assert card["equations"]["defect"]
    assert "did not save the face flux phi" in card["equations"]["reason"]
    assert "That rules out schedules" in (folder / "out.report.html").read_text()
    for request in ({"parameters": {"lid": SURGE}}, {"parameters": {"lid": 0.7}, "steps": 99}):
        with pytest.raises(InputError, match="It has a defect because the runs did not save"):
            load_model(folder / "out.rom").predict(**request)


class OtherScheme(Cavity):
    def write(self, case, parameters, shared):
        super().write(case, parameters, shared)
        edit(case / "system/fvSchemes", "div(phi,U)      Gauss linear", "div(phi,U) Gauss QUICK")


@pytest.mark.slow
def test_a_scheme_that_we_lack_is_named(tmp_path):
    model = trained(small_study("a", OtherScheme(), "lid", [0.5, 0.75, 1.0], [], **SMALL), tmp_path)
    assert (
        model.card["equations"]["reason"] == "romserve lacks the scheme 'Gauss QUICK' of div(phi,U)"
    )
    assert model.scheduled == ()


@dataclass(frozen=True)
class Pushed(Wake):
    def write(self, case, parameters, shared):
        super().write(case, parameters, shared)
        source = {"volumeMode": "specific", "injectionRateSuSp": {"U": "((0 0 0) -20)"}}
        options = {"type": "vectorSemiImplicitSource", "selectionMode": "all", **source}
        write_dictionary(case / "constant/fvOptions", {"drag": options})


@pytest.mark.slow
def test_a_source_term_is_measured_as_a_miss(tmp_path):
    case = Pushed(side=6, time_step=4e-3, steps=120, save_every=2)
    model = trained(small_study("a", case, "speed", [0.7, 0.85, 1.0], [], **SMALL), tmp_path)
    assert model.card["equations"]["defect"]
    assert "a term that romserve lacks" in model.card["equations"]["reason"]


@pytest.mark.slow
def test_only_a_boundary_value_may_vary_in_time(tmp_path):
    points = [{"nu": nu, "lid": lid} for nu in (0.002, 0.004) for lid in (0.6, 1.0)]
    runs = [{"case": f"runs/{n}.h5", "parameters": point} for n, point in enumerate(points)]
    model = trained(ShippedStudy("a", Cavity(), runs, {"name": "a", **SMALL}), tmp_path)
    assert model.scheduled == ("lid",)
    with pytest.raises(InputError, match=r"nu cannot vary in time: .* not a boundary value"):
        load_model(tmp_path / "out.rom").predict({"nu": SURGE, "lid": 0.7})


@pytest.mark.slow
def test_training_runs_with_schedules_need_no_defect_either(tmp_path):
    ramps = [{"times": [0.0, 0.3], "values": pair} for pair in ([0.5, 1.0], [1.0, 0.6], [0.7, 0.8])]
    model = trained(small_study("a", Cavity(), "lid", ramps, [SURGE], **SMALL), tmp_path)
    assert not model.card["equations"]["defect"]
    assert model.card["errors"]["rom"]["U"] < 0.02


@pytest.mark.slow
def test_a_vortex_street_follows_a_gust_from_constant_runs(tmp_path):
    gust = {"times": [0.0, 2.0, 2.5, 3.0, 3.6], "values": [1.0, 1.0, 1.3, 1.3, 1.05]}
    case = Wake(side=10, time_step=2.5e-3, steps=1600, save_every=8)
    settings = {"physics": "incompressible", "manifold": {"iterations": 5000, "extra_runs": 48}}
    study = small_study("a", case, "speed", [0.9, 1.05, 1.2, 1.35], [1.12, gust], **settings)
    card = trained(study, tmp_path).card
    constant, gusty = (run["errors"] for run in card["runs"])
    assert constant["rom"]["U"]["mean"] < 0.015
    assert gusty["rom"]["U"]["mean"] < 0.04
    assert gusty["rom"]["p"]["mean"] < 0.08
    assert card["aligned_baseline"]
    assert constant["interpolation"]["U"]["mean"] < 0.04
