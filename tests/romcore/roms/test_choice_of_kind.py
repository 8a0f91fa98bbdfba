"""Whether a study gets a defect, and what it is told."""

import shutil

import h5py
import numpy as np
import pytest

from romcore import load_model
from romcore.errors import InputError
from romcore.reduction.sampling.sketch import Sketch
from romcore.roms.incompressible import diagnosis
from romcore.train.pipeline import train
from rommodels.catalogue import ShippedStudy
from rommodels.simulate import simulate
from rommodels.wake.case import Wake
from tests.cavity import Cavity
from tests.channel import Channel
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


def reason(folder, case, change=None):
    card = train(case.study(folder, test=(), change=change), folder / "out.rom").model.card
    assert card["equations"]["defect"]
    return card["equations"]["reason"]


@pytest.mark.slow
def test_a_source_that_we_lack_is_found_by_its_equation_and_its_zone(tmp_path, monkeypatch):
    def every_third(mesh, *_):
        cells = np.arange(0, mesh.n_cells, 3)
        return Sketch(cells, np.full(len(cells), 3.0))

    monkeypatch.setattr(diagnosis, "sketch_cells", every_third)
    axes = {"origin": "(0 0 0)", "e1": "(1 0 0)", "e2": "(0 1 0)"}
    law = {"type": "powerLaw", "C0": 8, "C1": 2, "coordinateSystem": axes}
    own = {"selectionMode": "cellZone", "cellZone": "block"} | law
    screen = {"type": "explicitPorositySource", "explicitPorositySourceCoeffs": own}
    text = reason(tmp_path, Channel(files={"fvOptions": {"screen": screen}}))
    assert "the equation of U misses most" in text
    assert "mostly in the cell zone block. The likely cause: fvOptions: screen" in text
    assert "nut" not in text


@pytest.mark.slow
def test_a_condition_that_we_approximate_is_found_by_its_patch(tmp_path):
    slipping = {"type": "partialSlip", "valueFraction": "uniform 0.7", "value": "uniform (0 0 0)"}
    text = reason(tmp_path, Channel(conditions={"U": {"top": slipping}}))
    assert "beside the patch top. The likely cause: U on top: partialSlip" in text


@pytest.mark.slow
def test_a_turbulence_model_that_we_lack_is_named_and_its_nut_is_learned(tmp_path):
    study = Channel(turbulence="RNGkEpsilon").study(tmp_path)
    model = train(study, tmp_path / "out.rom").model
    assert model.problem.turbulence is None
    assert "nut is learned from the runs: romserve lacks the RAS model RNGkEpsilon" in " ".join(
        model.card["notes"]
    )
    assert model.card["errors"]["rom"]["U"] < 0.01


@pytest.mark.slow
def test_a_sources_strength_is_a_parameter_that_follows_a_schedule(tmp_path):
    class Stirred(Channel):
        def write(self, case, parameters, shared=None):
            omega = parameters["omega"]
            if isinstance(omega, dict):
                rows = (f"({t} {v})" for t, v in zip(*omega.values(), strict=True))
                omega = f"table ({' '.join(rows)})"
            frame = {"cellZone": "block", "origin": "(1 0.3 0)", "axis": "(0 0 1)", "omega": omega}
            own = Channel(time_step=0.01, steps=80, files={"MRFProperties": {"rotor": frame}})
            own.write(case, {"speed": 1.0})

    spin_up = {"times": [0.0, 0.2, 0.6], "values": [0.6, 0.6, 1.4]}
    study = small_study("a", Stirred(), "omega", [0.5, 1.0, 1.5], [spin_up], **SMALL)
    model = trained(study, tmp_path)
    assert (model.has_defect, model.scheduled) == (False, ("omega",))
    assert model.card["errors"]["rom"]["U"] < 0.02


@pytest.mark.slow
def test_a_total_pressure_drives_the_flow_and_follows_a_schedule(tmp_path):
    class Driven(Channel):
        def write(self, case, parameters, shared=None):
            head = parameters["head"]
            rows = zip(*head.values(), strict=True) if isinstance(head, dict) else [(0, head)]
            table = f"table ({' '.join(f'({t} {v})' for t, v in rows)})"
            inlets = {
                "U": {"left": {"type": "pressureInletOutletVelocity", "value": "uniform (1 0 0)"}},
                "p": {"left": {"type": "uniformTotalPressure", "p0": table, "value": "uniform 0"}},
            }
            own = Channel(time_step=0.01, steps=120, correctors=4, conditions=inlets)
            own.write(case, {"speed": 1.0})

    surge = {"times": [0.0, 0.3, 0.8], "values": [1.2, 1.2, 2.8]}
    model = trained(small_study("a", Driven(), "head", [1.0, 2.0, 3.0], [surge], **SMALL), tmp_path)
    assert (model.has_defect, model.scheduled) == (False, ("head",))
    assert model.card["errors"]["rom"]["U"] < 0.01
