"""A model of constant runs that solves icoFoam's own equations, against runs of icoFoam."""

import json
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from romclient import Client
from romcore.errors import InputError, SolveError
from romcore.io.snapshots.file import SnapshotFile
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query
from romcore.roms.incompressible.pressure import with_correction
from romcore.roms.incompressible.residence import importance
from rommodels.wake.case import Wake
from tests.conftest import SURGE, build
from tests.helpers import Stack, box, in_torch, need_openfoam, relative_error, romserve, small_study

LID = {"lid": 0.85}
JUMP = {"times": [0.4821, 0.4822], "values": [0.7, 0.9]}


def error(prediction, run, field="U"):
    exact = run.read(field, slice(prediction.steps[1], prediction.steps[-1] + 1))
    return relative_error(prediction.field(field)[1:], exact)


@pytest.fixture(scope="module")
def surge(cavity):
    return SnapshotFile(cavity.study.parent / "runs/test-1.h5")


def test_the_description_and_the_report_say_that_there_is_no_defect(cavity):
    model, equations = cavity.predictor.model, cavity.card["equations"]
    assert (equations["defect"], equations["reason"], equations["rules_out"]) == (False, None, [])
    assert 0 < equations["miss"] < 0.02
    assert (model.scheduled, model.histories) == (("lid",), None)
    assert "has no defect" in cavity.bundle.with_name("model.report.html").read_text()
    assert not cavity.predictor.predict(LID, options={"defect": True}).request.options.defect


def test_the_solve_is_ahead_of_interpolation(cavity):
    prediction = cavity.predictor.predict(LID)
    blended = cavity.predictor.predict(LID, options={"method": "interpolation"})
    assert error(prediction, cavity.truth) < min(0.004, error(blended, cavity.truth))
    assert error(prediction, cavity.truth, "p") < 0.02
    assert 1 / 3 < prediction.error_estimate["U"] / error(prediction, cavity.truth) < 3
    assert prediction.warnings == []


@pytest.mark.parametrize(
    "options",
    [
        {"method": "linear-lspg"},
        {"hyper_reduction": "none"},
        {"hyper_reduction": "leverage", "points": 250},
        {"optimizer": "levenberg-marquardt"},
        {"substeps": 5},
        {"points": 300},
        {"hyper_reduction": "c-up20", "points": 300},
    ],
    ids=str,
)
def test_every_method_follows_an_unseen_history(cavity, surge, options):
    assert error(cavity.predictor.predict({"lid": SURGE}, options=options), surge) < 0.01


def test_the_default_follows_it_too_where_a_constant_does_not(cavity, surge):
    prediction = cavity.predictor.predict({"lid": SURGE})
    assert error(prediction, surge) < 0.01
    assert error(prediction, surge, "p") < 0.01
    assert (
        0.2
        < prediction.error_estimate["p"] / cavity.card["runs"][1]["errors"]["rom"]["p"]["mean"]
        < 3
    )
    assert error(cavity.predictor.predict({"lid": SURGE["values"][0]}), surge) > 0.1
    with pytest.raises(InputError, match="interpolation needs constant parameters"):
        cavity.predictor.predict({"lid": SURGE}, options={"method": "interpolation"})


@pytest.mark.parametrize("method", ["nm-lspg", "linear-lspg"])
def test_the_pressures_correction_helps_an_unseen_run_and_harms_nothing(cavity, surge, method):
    bare = Predictor(with_correction(cavity.predictor.model, None, linear=method != "nm-lspg"))
    for parameters, run, most in ((LID, cavity.truth, 0.7), ({"lid": SURGE}, surge, 1.15)):
        before, after = (
            own.predict(parameters, options={"method": method}) for own in (bare, cavity.predictor)
        )
        assert error(after, run, "p") < most * error(before, run, "p")
        assert np.array_equal(after.field("U"), before.field("U"))


def test_rounding_the_matrices_leaves_a_solve_smooth_in_its_parameter(cavity):
    lids, options = np.linspace(0.84, 0.85, 6), {"method": "linear-lspg"}
    ends = [cavity.predictor.predict({"lid": v}, options=options).field("U")[-1] for v in lids]
    assert np.linalg.norm(np.diff(ends, 5, axis=0)) < 1e-4 * np.linalg.norm(ends[0])


def test_a_longer_test_run_keeps_its_length_and_is_followed(cavity):
    longer = SnapshotFile(cavity.study.parent / "runs/test-2.h5")
    assert error(cavity.predictor.predict({"lid": 0.7}, steps=180), longer) < 0.004
    assert cavity.card["runs"][2]["errors"]["rom"]["U"]["mean"] < 0.004
    assert [run["inside"] for run in cavity.card["runs"]] == [True, True, False]


def test_restarts_from_a_prediction_and_from_the_solvers_fields(cavity, surge):
    predict, parameters = cavity.predictor.predict, {"lid": SURGE}
    whole = predict(parameters)
    resumed = predict(parameters, start=(whole, 25))
    assert relative_error(resumed.field("U"), whole.field("U")[25:]) < 1e-3
    state = {name: surge.read(name, slice(25, 26))[0] for name in "Up"}
    given = predict(parameters, start=(state, 25))
    assert error(given, surge) < 0.01
    assert given.warnings == []
    noise = np.random.default_rng(0).normal(size=state["U"].shape) * [0.1, 0.1, 0]
    rough = state | {"U": state["U"] + np.linalg.norm(state["U"]) / 20 * noise}
    [warning] = predict(parameters, start=(rough, 25)).warnings
    assert "starts from the nearest state that it knows" in warning
    with pytest.raises(InputError, match="distance"):
        predict(parameters, start=(state | {"U": state["U"][::-1]}, 25))


def test_the_torch_batch_equals_the_compiled_path(cavity):
    predictor, lids = cavity.predictor, (0.6, 0.9, SURGE)
    requests = [predictor.check(Query(parameters={"lid": lid}, steps=25)) for lid in lids]
    for request, found in zip(requests, in_torch(predictor, requests), strict=True):
        for field in "Up":
            assert relative_error(found.field(field), predictor.solve(request).field(field)) < 1e-4


@pytest.mark.slow
def test_a_schedule_a_restart_and_a_longer_run_over_http_and_the_command_line(cavity, tmp_path):
    expected = cavity.predictor.predict({"lid": SURGE}, steps=90)
    with Stack(tmp_path / "home") as stack, Client(stack.url) as client:
        client.publish(cavity.bundle)
        description = client.model("cavity")
        assert description["parameters"]["lid"]["schedule"]
        assert "no defect" in description["equations"]["summary"]
        first = client.predict("cavity", {"lid": SURGE}, steps=40)
        assert first.wait()["warnings"] == []
        second = client.predict("cavity", {"lid": SURGE}, steps=90, start=(first, 40))
        found = [snapshot.fields["p"] for snapshot in second.snapshots(["p"])]
    assert relative_error(found, expected.field("p")[40:]) < 5e-3

    rows = "".join(f"{time},{value}\n" for time, value in zip(*SURGE.values(), strict=True))
    (tmp_path / "lid.csv").write_text(f"time,lid\n{rows}")
    command = ["predict", cavity.bundle, "-p", f"lid={tmp_path / 'lid.csv'}"]
    for more in (["--steps", 40], ["--steps", 90, "--start", tmp_path / "40.h5"]):
        result = romserve(tmp_path, *command, *more, "-o", tmp_path / f"{more[1]}.h5")
        assert result.returncode == 0, result.stderr
    with h5py.File(tmp_path / "90.h5") as file:
        assert json.loads(file.attrs["options"])["defect"] is False
        assert np.allclose(file["fields/U"][-1], expected.field("U")[-1], atol=2e-3)


@pytest.fixture(scope="module")
def channel(tmp_path_factory):
    need_openfoam()
    case = Wake(side=6, time_step=2e-3, steps=480, save_every=8)
    settings = {"physics": "incompressible", "manifold": {"iterations": 1500, "extra_runs": 32}}
    study = small_study("channel", case, "speed", [0.6, 0.8, 1.0], [JUMP], **settings)
    return build(tmp_path_factory, study, "openfoam")


@pytest.mark.slow
def test_a_sudden_change_of_inflow_is_conserved_in_a_schedule_and_in_a_restart(channel):
    """The flow through each section of a channel is the inflow, whenever that has changed."""
    predict, mesh = channel.predictor.predict, channel.truth.mesh
    x, volumes = mesh.geometry.cell_centres[:, 0], mesh.geometry.volumes
    for found in (
        predict({"speed": JUMP}),
        predict({"speed": 0.9}, start=(predict({"speed": 0.7}), 30)),
    ):
        late = found.field("U")[-29:]
        flow = late[:, x > 1, 0] @ volumes[x > 1] / volumes[x > 1].sum()
        assert flow == pytest.approx(0.9, rel=0.02)
        assert relative_error(late, channel.truth.read("U", slice(-29, None))) < 0.02


def test_a_lid_that_stops_is_solved_and_warned_of(cavity):
    stop = cavity.predictor.predict({"lid": {"times": [0.1, 0.2], "values": [0.8, 0.0]}})
    assert stop.warnings[0].startswith("lid=0 is outside the trained range")
    assert stop.error_estimate["U"] > cavity.predictor.predict(LID).error_estimate["U"]


@pytest.mark.slow
def test_a_flow_too_fast_for_the_tuned_substeps_takes_twice_as_many(channel):
    def solved(speed, substeps, tuned):
        model = channel.predictor.model
        model = replace(model, linear_defaults=model.linear_defaults | {"substeps": tuned})
        options = {"method": "linear-lspg", "substeps": substeps}
        with suppress(SolveError):
            return Predictor(model).predict({"speed": speed}, options=options, steps=50).trajectory

    speeds = np.linspace(1, 6, 26)
    speed = next(own for own in speeds if not solved(own, 1, 7) and solved(own, 2, 7))
    assert np.array_equal(solved(speed, 1, 1).latent, solved(speed, 2, 7).latent)


def test_a_cell_counts_by_how_long_its_fluid_has_yet_to_stay(cavity):
    """In a plug flow that is the way to the outlet, less a slow decay."""
    mesh = box(200, 3, size=(2.0, 1.0))
    flux = mesh.geometry.face_areas[mesh.open_faces, 0]
    plug = SimpleNamespace(mesh=mesh, times=np.arange(20.0), read=lambda *given: flux[None])
    left = 1 - np.exp(-(2 - mesh.geometry.cell_centres[:, 0]) / 4)
    assert importance([plug]) == pytest.approx((left / left.mean() + 0.1) / 1.1, abs=0.01)
    assert importance([cavity.truth]) == pytest.approx(1, abs=1e-3)
