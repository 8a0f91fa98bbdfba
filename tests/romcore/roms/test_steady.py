"""Steady models and whole forces, against simpleFoam and OpenFOAM's own `forces`."""

import shutil
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest

from romcore import InputError, train_model
from romcore.io.export.archive import EXPORTERS, write_folder
from romcore.io.export.frames import Frames
from romcore.io.foam.case import FoamCase
from romcore.roms.steady.fit import fold
from romcore.roms.steady.gauss_newton import DIFFERENCE_STEP, improve, make_system
from romcore.train.data import outline
from rommodels.openfoam import run_program
from rommodels.simulate import simulate
from tests.channel import Channel, humped
from tests.helpers import edit, need_openfoam, relative_error, small_study

STEADY, SPEED = Channel("simpleFoam", cells=(20, 12), steps=300, save_every=150), {"speed": 0.95}
FORCES = """
functions { floor { type forces; libs ("libforces.so"); patches (bottom); rho rhoInf; rhoInf 1;
CofR (0 0 0); writeControl timeStep; writeInterval 1; writeToFile no; log yes; } }
"""


@dataclass(frozen=True)
class Grouped(Channel):
    def write(self, case, parameters, shared=None):
        super().write(case, parameters, shared)
        boundary = case / "constant/polyMesh/boundary"
        grouped = boundary.read_text().replace("type wall;", "type wall; inGroups 2(wall duct);")
        boundary.write_text(grouped)


@pytest.mark.slow
def test_a_group_stands_for_its_walls_where_those_are_many(tmp_path, monkeypatch):
    need_openfoam()
    monkeypatch.setattr(outline, "_MOST_BODIES", 1)
    case = Grouped("simpleFoam", steps=200, save_every=100, shape=humped)
    study = small_study("duct", case, "speed", [0.5, 0.8, 1.1, 1.5], [], physics="incompressible")
    predictor = train_model(simulate(study, "openfoam", tmp_path), tmp_path / "model.rom")
    whole = predictor.predict(SPEED)
    walls = {"forces": {name: {"patch": name} for name in ("bottom", "top")}}
    parts = predictor.predict(SPEED, quantities=walls).quantities
    for name in ("fx", "fy", "mz", "friction.fx"):
        total = parts[f"bottom.{name}"] + parts[f"top.{name}"]
        assert whole.quantities[f"duct.{name}"] == pytest.approx(total, rel=1e-5)
    assert list(whole.derived_bounds) == ["p.differences", "duct.force"]
    assert whole.derived_bounds["duct.force"] != whole.derived_bounds["p.differences"]
    with pytest.raises(InputError, match="duct"):
        predictor.predict(SPEED, quantities={"forces": {"body": {"patch": "dutc"}}})


def test_the_residual_beats_interpolation(steady):
    solved, blended = (
        steady.predictor.predict(SPEED, options={"method": method})
        for method in ("linear-lspg", "interpolation")
    )
    exact = steady.truth.read("U", slice(-1, None))
    assert solved.field("U").shape == exact.shape
    error = relative_error(solved.field("U"), exact)
    assert error < min(3e-4, relative_error(blended.field("U"), exact))
    assert 1 / 3 < solved.error_estimate["U"] / error < 5


@pytest.mark.parametrize(("count", "pressures"), [(5, 4), (3, 0), (0, 2)])
def test_a_step_is_the_damped_least_squares_solution(count, pressures):
    random, damping = np.random.default_rng(count), 0.05
    jacobian, (offset, term) = (
        random.normal(size=(30, count + pressures)),
        random.normal(size=(2, 30)),
    )
    jacobian[:, count:] *= 100
    curvatures = np.split(np.square(jacobian).sum(axis=0), [count])
    ridge = np.concatenate([np.full(len(own), own.sum() / max(1, len(own))) for own in curvatures])
    stacked = np.vstack([jacobian, np.diag(np.sqrt(damping * ridge))])
    exact = np.linalg.lstsq(stacked, -np.pad(offset + term, (0, len(ridge))))[0]
    system = make_system(term, jacobian[:, count:], count, damping)
    rows = offset[:, None] + DIFFERENCE_STEP * np.pad(jacobian[:, :count], [(0, 0), (1, 0)])
    length, left = improve(system, rows)
    assert system.way == pytest.approx(exact)
    assert length == pytest.approx(np.linalg.norm(exact[:count]))
    assert left == pytest.approx(np.linalg.norm(offset + term + jacobian @ exact))
    improve(system, (offset + jacobian[:, :count] @ exact[:count])[:, None].copy())
    assert system.way == pytest.approx(exact)


def logged(case, title):
    """The last pressure and viscous parts that `forces` gave."""
    lines = (case / "log.simpleFoam").read_text().rpartition(title)[2].splitlines()
    return [np.array(line.partition("(")[2][:-1].split(), float) for line in lines[2:4]]


def test_forces_and_moments_are_openfoams(steady, tmp_path):
    def with_forces(case):
        edit(case / "system/controlDict", "runTimeModifiable false;", FORCES)

    STEADY.solve(tmp_path, with_forces, **SPEED)
    found = {name: own[0] for name, own in steady.predictor.predict(SPEED).quantities.items()}
    pressure, friction = logged(tmp_path, "Sum of forces")
    for part, exact in (("pressure", pressure), ("friction", friction)):
        assert [found[f"floor.{part}.f{axis}"] for axis in "xyz"] == pytest.approx(exact, abs=1e-4)
    moment = sum(logged(tmp_path, "Sum of moments"))
    assert [found[f"floor.m{axis}"] for axis in "xyz"] == pytest.approx(moment, abs=2e-4)
    assert found["floor.cd"] == pytest.approx(friction[0] / 0.95**2, rel=1e-3)
    assert found["inlet.flow_rate"] == pytest.approx(-0.95)
    assert found["outlet.flow_rate"] == pytest.approx(0.95, rel=1e-3)


def test_an_export_starts_the_solver_near_its_answer(steady, tmp_path, each_openfoam):
    prediction, case = steady.predictor.predict(SPEED), tmp_path / "case"
    write_folder(
        case, EXPORTERS["openfoam"](Frames(prediction.request, prediction.trajectory.latent))
    )
    replace(STEADY, steps=2, save_every=1).write(tmp_path / "own", SPEED)
    shutil.copytree(tmp_path / "own", case, dirs_exist_ok=True, ignore=shutil.ignore_patterns("0"))
    run_program(case, "simpleFoam")
    found = FoamCase(case).read("U", slice(-1, None))
    assert relative_error(found, steady.truth.read("U", slice(-1, None))) < 1e-3


def test_time_means_nothing_to_it(steady):
    with pytest.raises(InputError, match="steady"):
        steady.predictor.predict({"speed": {"times": [0, 1], "values": [0.8, 1.0]}})


@pytest.mark.slow
def test_a_run_that_has_not_converged_is_named(tmp_path):
    study = STEADY.study(tmp_path, test=())
    shutil.rmtree(tmp_path / "run-1.0")
    replace(STEADY, steps=6, save_every=3).solve(tmp_path / "run-1.0")
    warnings = train_model(study, tmp_path / "model.rom").model.card["warnings"]
    [named] = [text for text in warnings if "converged" in text]
    assert "run-1.0" in named


def test_through_the_service(steady, stack, client):
    client.publish(steady.bundle)
    exact = steady.predictor.predict(SPEED)
    [snapshot] = client.predict("steady", SPEED).snapshots("p")
    assert snapshot.fields["p"] == pytest.approx(exact.field("p")[0], rel=1e-5)
    sweep = client.sweep("steady", points=[SPEED])
    sweep.wait()
    drag = pytest.approx(exact.quantities["floor.cd"][0], rel=1e-5)
    assert sweep.results()[0]["quantities"]["floor.cd"] == drag
    call = {"name": "steady", "input": [[0.95]], "config": {"quantities": ["floor.cd"]}}
    assert stack.http.post("/Evaluate", json=call).json()["output"] == [[drag]]


@pytest.mark.slow
def test_a_turbulent_flow_is_solved_with_its_model(tmp_path):
    case = replace(STEADY, turbulence="kEpsilon", convection="upwind", steps=600, save_every=300)
    study = case.study(tmp_path, (0.5, 0.8, 1.1, 1.5), (0.95,))
    predictor, exact = train_model(study, tmp_path / "model.rom"), FoamCase(tmp_path / "run-0.95")
    assert predictor.model.problem.turbulence == "kEpsilon"
    found = predictor.predict(SPEED, options={"method": "linear-lspg"})
    for field, most in (("U", 1e-3), ("k", 0.01), ("nut", 0.01)):
        assert relative_error(found.field(field), exact.read(field, slice(-1, None))) < most


def test_a_fold_lacks_a_grids_lines_but_not_the_other_corners_of_a_design():
    grid = np.array(list(product(range(3), range(4))), float)
    assert grid[fold(grid, 0)].min() == 1
    design = np.vstack([grid[[0, 3, 8, 11]], np.random.default_rng(0).uniform(0, 2, (6, 2))])
    assert fold(design, 0).tolist() == list(range(1, 10))
