"""A model that solves k-epsilon, from constant runs and histories together, against pimpleFoam."""

import shutil
from dataclasses import replace

import numba
import numpy as np
import pytest

from romcore import train_model
from romcore.io.export.archive import EXPORTERS, write_folder
from romcore.io.export.frames import Frames
from romcore.io.foam.case import FoamCase
from romcore.parameters.laws import Law
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query
from romcore.predict.rollout import Solve
from romcore.predict.trajectory import opening
from rommodels.openfoam import run_program
from rommodels.simulate import simulate
from tests.channel import Channel, humped
from tests.conftest import build
from tests.helpers import edit, in_torch, need_openfoam, relative_error, small_study

pytestmark = pytest.mark.slow
CASE = Channel(
    cells=(24, 14), time_step=0.01, steps=200, save_every=4, turbulence="kEpsilon", shape=humped
)
SURGE = {"speed": {"times": [0.3, 0.7, 1.0, 1.6], "values": [0.9, 1.3, 1.3, 0.95]}}
FORCES = """
functions { floor { type forces; libs ("libforces.so"); patches (bottom); rho rhoInf; rhoInf 1;
CofR (0 0 0); writeControl writeTime; writeToFile no; log yes; } }
"""


@pytest.fixture(scope="module")
def turbulent(tmp_path_factory):
    need_openfoam()
    knots = np.random.default_rng(0).uniform(0.8, 1.4, (4, 6)).tolist()  # with all their digits
    histories = [{"times": [0.0, 0.4, 0.8, 1.2, 1.6, 2.0], "values": own} for own in knots]
    settings = {"physics": "incompressible", "manifold": {"iterations": 300, "extra_runs": 8}}
    runs = [0.8, 1.1, 1.4, *histories], [SURGE["speed"], 1.23]
    return build(tmp_path_factory, small_study("ke", CASE, "speed", *runs, **settings), "openfoam")


def error(prediction, run, field):
    return relative_error(prediction.field(field)[1:], run.read(field, slice(1, None)))


def test_the_models_fields_follow_an_unseen_history(turbulent):
    model, found = turbulent.predictor.model, turbulent.predictor.predict(SURGE)
    assert (model.problem.turbulence, model.has_defect) == ("kEpsilon", False)
    assert found.request.options.method == "linear-lspg"
    most = {"U": 0.005, "p": 0.02, "k": 0.035, "epsilon": 0.065, "nut": 0.035}
    errors = {field: error(found, turbulent.truth, field) for field in most}
    assert all(errors[field] < most[field] for field in most), errors
    assert error(turbulent.predictor.predict({"speed": 0.9}), turbulent.truth, "k") > 0.15
    assert turbulent.card["runs"][1]["errors"]["rom"]["U"]["mean"] < 0.003


def test_one_compiled_loop_serves_a_constant_and_a_history(turbulent):
    """With several inputs NumPy may order their history otherwise, and Numba then compiles anew."""
    predictor, types = turbulent.predictor, set()
    assert len(predictor.model.regions[0].roms[0].operators.inputs) > 1
    for parameters in ({"speed": 1.0}, SURGE):
        request = predictor.check(Query(parameters=parameters, options={"method": "linear-lspg"}))
        plan, solve = predictor.plan(request), Solve(request, opening(request)[1])
        steps = solve.lay_out(plan, segment := plan.segments[0], segment.start, segment.end)
        types.add(numba.typeof((solve.rule, steps)))
    assert len(types) == 1


def test_they_stay_positive_far_outside_the_range(turbulent):
    found = turbulent.predictor.predict({"speed": {"times": [0.2, 0.9], "values": [1.0, 0.45]}})
    assert min(found.field(name)[1:].min() for name in ("k", "epsilon", "nut")) > 0


def test_a_wrong_coefficient_in_the_residual_alone_spoils_the_answer(turbulent):
    model = turbulent.predictor.model
    wrong = model.problem.properties | {"kEpsilon.C2": Law("constant", np.array([[1.0]]))}
    other = Predictor(replace(model, problem=replace(model.problem, properties=wrong)))
    right, found = (own.predict(SURGE) for own in (turbulent.predictor, other))
    assert error(found, turbulent.truth, "k") > 2 * error(right, turbulent.truth, "k")


def test_friction_has_the_wall_functions_nut(turbulent, tmp_path):
    CASE.solve(
        tmp_path,
        lambda case: edit(case / "system/controlDict", "runTimeModifiable false;", FORCES),
        **SURGE,
    )
    line = (tmp_path / "log.pimpleFoam").read_text().rpartition("Sum of forces")[2].splitlines()[3]
    found = turbulent.predictor.predict(SURGE).quantities["bottom.friction.fx"][-1]
    assert found == pytest.approx(float(line.partition("(")[2].split()[0]), rel=0.02)


def test_the_solver_restarts_from_an_export(turbulent, tmp_path, each_openfoam):
    found, case = turbulent.predictor.predict({"speed": 1.23}), tmp_path / "case"
    frames = Frames(found.request, found.trajectory.latent, start=40, every=50, last=False)
    write_folder(case, EXPORTERS["openfoam"](frames))
    CASE.write(tmp_path / "own", {"speed": 1.23})
    shutil.copytree(tmp_path / "own", case, dirs_exist_ok=True, ignore=shutil.ignore_patterns("0"))
    edit(case / "system/controlDict", "startFrom startTime", "startFrom latestTime")
    run_program(case, "pimpleFoam")
    run = FoamCase(case)
    assert run.setup.turbulence == "kEpsilon"
    for field in ("U", "k", "epsilon", "nut"):
        assert relative_error(run.read(field, slice(-1, None)), found.field(field)[-1]) < 0.02


def test_a_restart_from_fields_and_a_live_flow(turbulent):
    predictor, run = turbulent.predictor, turbulent.truth
    state = {name: run.read(name, slice(20, 21))[0] for name in ("U", "p", "k", "epsilon")}
    found = predictor.predict(SURGE, start=(state, 20))
    assert relative_error(found.field("k"), run.read("k", slice(20, None))) < 0.035
    live = predictor.live({"speed": 1.23}).advance(steps=50).quantities["bottom.fx"]
    whole = predictor.predict({"speed": 1.23}).quantities["bottom.fx"]
    assert live[-1] == pytest.approx(whole[-1], rel=0.01)


def test_the_torch_batch_equals_the_compiled_path(turbulent):
    predictor = turbulent.predictor
    requests = [predictor.check(Query(parameters=own, steps=12)) for own in (SURGE, {"speed": 1.2})]
    batch = in_torch(predictor, requests)
    for request, found in zip(requests, batch, strict=True):
        assert relative_error(found.field("k"), predictor.solve(request).field("k")) < 1e-3


def test_a_surge_streams_from_the_service(turbulent, stack, client):
    client.publish(turbulent.bundle)
    last = list(client.predict("ke", SURGE).snapshots(["U", "p", "k", "nut"], every=25))[-1]
    for name, values in last.fields.items():
        assert relative_error(values, turbulent.truth.read(name, slice(-1, None))) < 0.04


def test_a_shape_is_a_parameter(tmp_path):
    class Hump(Channel):
        def write(self, case, parameters, shared=None):
            def shape(mesh):
                rise = parameters["height"] * (humped(mesh).points - mesh.points)
                return mesh.moved(mesh.points + rise)

            replace(CASE, steps=60, save_every=2, shape=shape).write(case, {"speed": 1.0})

    need_openfoam()
    settings = {"physics": "incompressible", "manifold": {"iterations": 100, "extra_runs": 2}}
    study = small_study("hump", Hump(), "height", [0.6, 0.8, 1.0], [0.9], **settings)
    model = train_model(simulate(study, "openfoam", tmp_path), tmp_path / "model.rom").model
    assert model.problem.turbulence == "kEpsilon"
    assert model.card["errors"]["rom"]["k"] < 0.02
