"""A gas's own equations, against the pressure-based solvers themselves."""

from dataclasses import dataclass

import pytest

from romcore import train_model
from romcore.snapshots.file import SnapshotFile
from rommodels.naca.case import Airfoil
from rommodels.simulate import simulate
from tests.helpers import edit, need_openfoam, relative_error, small_study

pytestmark = pytest.mark.slow
SMALL = {"cells": (24, 12), "time_step": 0.003, "steps": 200, "save_every": 2}
CLIMB = {"times": [0.0, 0.1, 0.35, 0.6], "values": [2.1, 2.1, 2.5, 2.4]}


def trained(folder, case, tests, **manifold):
    need_openfoam()
    settings = {"physics": "compressible", "manifold": {"modes": 48, "iterations": 1500} | manifold}
    study = small_study("gas", case, "mach", [2.0, 2.3, 2.6], tests, **settings)
    return train_model(simulate(study, "openfoam", folder), folder / "model.rom")


def test_constant_sonicfoam_runs_serve_a_schedule_a_restart_and_a_longer_run(tmp_path):
    predictor = trained(tmp_path, Airfoil(**SMALL), [2.45, CLIMB], extra_runs=24)
    card = predictor.model.card
    assert (card["equations"]["defect"], card["equations"]["rules_out"]) == (False, [])
    assert card["equations"]["miss"] < 0.005
    constant, climb = (run["errors"]["rom"]["p"]["mean"] for run in card["runs"])
    assert constant < 0.002
    assert climb < 0.01
    run = SnapshotFile(tmp_path / "runs/test-0.h5")
    fields = {name: run.read(name, slice(50, 51))[0] for name in run.fields}
    later = predictor.predict({"mach": 2.45}, start=(fields, 50), steps=200).field("p")
    assert relative_error(later[50], run.read("p", slice(100, 101))) < 0.01
    assert 0.5 < later[-1].min() < later[-1].max() < 10


@dataclass(frozen=True)
class Pimple(Airfoil):
    solver: str = "rhoPimpleFoam"

    def write(self, case, parameters, shared):
        Airfoil(**SMALL, limiter="limitedLinear").write(case, parameters, shared)
        edit(case / "system/controlDict", "sonicFoam", self.solver)
        edit(case / "system/fvSolution", "nOuterCorrectors 1;", "nOuterCorrectors 2; transonic on;")


def test_rhopimplefoams_steps_are_reproduced(tmp_path):
    predictor = trained(tmp_path, Pimple(), [], extra_runs=8, schedules=False, iterations=300)
    assert predictor.model.card["equations"]["miss"] < 0.01
