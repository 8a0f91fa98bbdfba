"""A gas's own equations, against the pressure-based solvers themselves."""

from dataclasses import dataclass

import numpy as np
import pytest

from romcore import train_model
from romcore.io.foam.case import FoamCase
from romcore.io.snapshots.file import SnapshotFile
from romcore.kernels.quantised import multiply
from rommodels.naca.case import Airfoil
from rommodels.openfoam import run_program, write_control
from rommodels.simulate import simulate
from tests.helpers import edit, need_openfoam, relative_error, small_study, tutorial

pytestmark = pytest.mark.slow
SMALL = {"cells": (24, 12), "time_step": 0.003, "steps": 200, "save_every": 2}
CLIMB = {"times": [0.0, 0.1, 0.35, 0.6], "values": [2.1, 2.1, 2.5, 2.4]}


def trained(folder, case, tests, **manifold):
    need_openfoam()
    settings = {"physics": "compressible", "manifold": {"modes": 48, "iterations": 1500} | manifold}
    study = small_study("gas", case, "mach", [2.0, 2.3, 2.6], tests, **settings)
    return train_model(simulate(study, "openfoam", folder), folder / "model.rom")


def test_constant_sonicfoam_runs_serve_a_schedule_a_restart_and_a_longer_run(tmp_path):
    longer = Airfoil(**SMALL | {"steps": 400})
    predictor = trained(tmp_path, Airfoil(**SMALL), [2.45, CLIMB], extra_runs=24)
    card = predictor.model.card
    assert (card["equations"]["defect"], card["equations"]["rules_out"]) == (False, [])
    assert card["equations"]["miss"] < 0.005
    constant, climb = (run["errors"]["rom"]["p"]["mean"] for run in card["runs"])
    assert constant < 2e-4
    assert climb < 0.01
    run = SnapshotFile(tmp_path / "runs/test-0.h5")
    fields = {name: run.read(name, slice(50, 51))[0] for name in run.fields}
    restarted = predictor.predict({"mach": 2.45}, start=(fields, 50), steps=200)
    assert "still developing" in " ".join(restarted.warnings)
    later = restarted.field("p")
    assert relative_error(later[50], run.read("p", slice(100, 101))) < 0.01
    longer.write(tmp_path / "longer", {"mach": 2.45}, None)
    run_program(tmp_path / "longer", "sonicFoam")
    exact = FoamCase(tmp_path / "longer").read("p", slice(None))
    assert relative_error(later[100], exact[150]) < relative_error(exact[100], exact[150])
    # So far past the runs the error is 0.6 to 1.2%, by the seed. The last state, held, has 1.1%.
    assert relative_error(later[-1], exact[200]) < 0.02


def test_a_fit_along_the_tangents_reads_states_that_16_bits_have_not_rounded(tmp_path):
    predictor = trained(tmp_path, Airfoil(**SMALL), [], extra_runs=8, schedules=False)
    found = predictor.predict({"mach": 2.45}, options={"method": "nm-lspg"})
    segment = predictor.plan(found.request).segments[0]
    (submesh, tables), manifold = segment.placement.placed, segment.rom.autoencoder
    features = manifold.features(found.trajectory.latent[50:51])[0].astype("f4")
    basis = segment.rom.basis(predictor.model.problem, submesh, manifold).astype(float)
    multiply(tables.basis, features, decoded := np.empty(len(tables.basis.rows), "f4"))
    deviation = np.abs(decoded[: len(basis)] - basis @ features)
    assert (deviation <= 1e-6 * np.abs(basis) @ np.abs(features)).all()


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


@dataclass(frozen=True)
class ShockTube:
    builtin = False
    solver: str = "sonicFoam"

    def write(self, case, parameters, shared):
        tutorial("compressible/sonicFoam/laminar/shockTube", case)
        (case / "0.orig").rename(case / "0")
        write_control(case, self.solver, 1e-5, 500, 10)
        edit(case / "system/setFieldsDict", "p 10000 ", f"p {parameters['low']} ")
        for program in ("blockMesh", "setFields"):
            run_program(case, program)


def test_waves_in_a_closed_tube_keep_their_parameter_and_need_no_defect(tmp_path):
    need_openfoam()
    manifold = {"modes": 96, "iterations": 2000, "extra_runs": 16}
    settings = {"physics": "compressible", "manifold": manifold}
    study = small_study("tube", ShockTube(), "low", [1e4, 1.5e4, 2e4], [1.7e4], **settings)
    predictor = train_model(simulate(study, "openfoam", tmp_path), tmp_path / "model.rom")
    card = predictor.model.card
    errors = {label: own["p"]["mean"] for label, own in card["runs"][0]["errors"].items()}
    assert not card["equations"]["defect"]
    assert errors["rom"] < 3.5 * errors["autoencoder"] < 0.03
    run = SnapshotFile(tmp_path / "runs/test-0.h5")
    start = {name: run.read(name, slice(20, 21))[0] for name in run.fields}, 20
    later = predictor.predict({"low": 1.7e4}, start=start).field("p")
    assert relative_error(later[-1], run.read("p", slice(-1, None))) < 0.03
