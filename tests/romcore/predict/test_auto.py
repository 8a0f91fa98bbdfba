"""`auto`, the error bound and the runs left out, against icoFoam."""

from dataclasses import replace

import numpy as np
import pytest

from romcore import InputError, train_model
from romcore.io.snapshots.file import SnapshotFile
from romcore.predict.error_model import error_models
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query
from romcore.roms.table import methods_of
from romcore.train.scoring import measure
from tests.conftest import SURGE
from tests.helpers import relative_error, variant

LID = {"lid": 0.85}


def error(prediction, run):
    return measure(run, prediction).fields


def scaled(predictor, method, factors):
    """As if training had found the method's errors to be so many times larger."""
    [region] = predictor.model.regions
    checks = dict(region.calibration.checks)
    checks[method] = replace(checks[method], errors=checks[method].errors * factors)
    region = replace(region, calibration=replace(region.calibration, checks=checks))
    return Predictor(replace(predictor.model, regions=(region,)))


def test_the_default_is_near_the_best_method_and_says_which_ran(cavity):
    predict = cavity.predictor.predict
    named = {
        name: predict(LID, options={"method": name}) for name in methods_of(cavity.predictor.model)
    }
    assert [own.method for own in named.values()] == list(named)
    errors = {name: np.sqrt(error(own, cavity.truth).prod()) for name, own in named.items()}
    found = predict(LID)
    assert np.array_equal(found.field("U"), named[found.method].field("U"))
    assert errors[found.method] < min(1.25 * min(errors.values()), 0.7 * errors["interpolation"])
    assert predict(LID, options={"method": "auto"}).method == found.method


def test_the_choice_follows_the_checks_and_the_request(cavity):
    predictor = scaled(cavity.predictor, "interpolation", 1e-3)
    assert predictor.predict(LID).method == "interpolation"
    for request in ({"parameters": {"lid": SURGE}}, {"parameters": LID, "steps": 90}):
        assert predictor.predict(**request).method in ("nm-lspg", "linear-lspg")
    assert predictor.predict(LID, options={"points": 60}).method == "nm-lspg"
    assert predictor.predict(LID, options={"method": "auto", "points": 60}).method == "nm-lspg"
    with pytest.raises(InputError, match="corrected-lspg needs constant parameters"):
        predictor.predict({"lid": SURGE}, options={"method": "corrected-lspg"})


@pytest.mark.parametrize("options", [{}, {"method": "nm-lspg"}, {"points": 60}])
def test_an_interpolated_default_can_be_continued(cavity, options):
    predictor = scaled(cavity.predictor, "interpolation", 1e-3)
    later = predictor.predict(LID, options=options, start=(predictor.predict(LID), 30))
    assert later.method.endswith("lspg")
    assert relative_error(later.field("U"), cavity.truth.read("U", slice(30, None))) < 0.01


def test_the_corrected_solve_is_exact_on_a_training_run(cavity):
    run = SnapshotFile(cavity.study.parent / "runs/train-1.h5")
    plain, corrected = (
        error(cavity.predictor.predict({"lid": 0.75}, options={"method": method}), run)
        for method in ("linear-lspg", "corrected-lspg")
    )
    exact = error(cavity.predictor.predict({"lid": 0.75}, options={"method": "interpolation"}), run)
    assert corrected == pytest.approx(exact, rel=0.02)
    assert (corrected < plain).all()


@pytest.mark.parametrize(
    ("lid", "run", "options"),
    [
        (0.85, 0, {}),
        (0.85, 0, {"method": "interpolation"}),
        (0.85, 0, {"method": "latent-interpolation"}),
        (0.85, 0, {"method": "nm-lspg", "hyper_reduction": "leverage", "points": 40}),
        (SURGE, 1, {}),
    ],
)
def test_the_bound_holds_and_is_not_far_off(cavity, lid, run, options):
    found = cavity.predictor.predict({"lid": lid}, options=options)
    true = measure(SnapshotFile(cavity.study.parent / f"runs/test-{run}.h5"), found)
    bounds = np.array(list(found.error_bound.values()))
    assert (true.fields < bounds).all()
    assert (bounds < 20 * true.fields).all()
    assert true.forces["movingWall"] < found.derived_bounds["movingWall.force"]


def test_the_bound_widens_beyond_the_range_and_in_a_live_flow_too(cavity):
    bounds = [cavity.predictor.predict({"lid": lid}).error_bound["U"] for lid in (0.85, 1.1, 1.3)]
    assert bounds[0] < bounds[1] < bounds[2]
    flow = cavity.predictor.live(LID)
    inside, outside = flow.advance(steps=40), flow.advance({"lid": 1.5}, steps=40)
    assert inside.error_estimate["U"] < inside.error_bound["U"] < outside.error_bound["U"]
    coarse = cavity.predictor.live(LID, options={"points": 20})
    coarse.advance(steps=5)
    assert "the error may be far larger" in coarse.advance().warnings[0]


def test_a_large_estimate_or_bound_is_warned_of(cavity):
    options = {"method": "linear-lspg"}
    usual = cavity.predictor.predict(LID, options=options)
    for size, words in (
        (usual.error_estimate["p"] / 2, "the estimated error is 20% in p"),
        (usual.error_bound["p"] / 1.1, "the error may reach 11% in p"),
    ):
        other = scaled(cavity.predictor, "linear-lspg", [1, 0.1 / size])
        [warning] = other.predict(LID, options=options).warnings
        assert warning.startswith(words)
        assert "in U" not in warning


@pytest.mark.slow
def test_a_run_left_out_is_missing_from_the_modes_and_the_verdict_goes_by_it(cavity, tmp_path):
    """The middle run's error is that of a model which was trained on the other two."""
    runs = [
        {"case": str(cavity.study.parent / f"runs/train-{n}.h5"), "parameters": {"lid": lid}}
        for n, lid in enumerate((0.5, 0.75, 1.0))
    ]
    modes = cavity.predictor.model.regions[0].roms[0].modes.shape[-1]
    manifold = {"iterations": 100, "extra_runs": 0, "modes": modes}
    whole = train_model(
        variant(cavity.study, tmp_path, runs=runs, manifold=manifold), tmp_path / "a.rom"
    )
    card = whole.model.card
    rows = {
        r["method"]: r
        for r in card["cross_validation"]["rows"]
        if r["requests"] == "between the runs"
    }
    assert "left out of training" in card["verdict"][0]
    assert f"{100 * min(row['max']['U'] for row in rows.values()):.3g}%" in card["verdict"][0]
    assert "The methods, on runs left out" in (tmp_path / "a.report.html").read_text()

    fewer = train_model(
        variant(cavity.study, tmp_path, runs=runs[::2], manifold=manifold), tmp_path / "b.rom"
    )
    middle = SnapshotFile(cavity.study.parent / "runs/train-1.h5")
    for method in ("linear-lspg", "interpolation"):
        found = error(fewer.predict({"lid": 0.75}, options={"method": method}), middle)
        assert rows[method]["mean"]["U"] == pytest.approx(found[0], rel=0.3)
    bounds = [
        own.predict({"lid": 0.6}, options={"method": "linear-lspg"}).error_bound["U"]
        for own in (whole, fewer)
    ]
    assert bounds[1] > 5 * bounds[0]


def test_the_service_says_which_method_ran_and_gives_its_bound(cavity, client):
    client.publish(cavity.bundle)
    local, job = cavity.predictor.predict(LID), client.predict("cavity", LID)
    assert client.model("cavity")["options"]["method"] == "auto"
    (sweep := client.sweep("cavity", points=[LID])).wait()
    [row] = sweep.results()
    for found in (job.wait() | job.wait()["options"], row):
        assert found["method"] == local.method
        assert found["error_bound"] == pytest.approx(local.error_bound, rel=1e-3)
    later = client.predict("cavity", LID, start=(job, 30))
    assert later.wait()["options"]["method"] in ("nm-lspg", "linear-lspg")
    last = list(later.snapshots(["U"]))[-1].fields["U"]
    assert relative_error(last, cavity.truth.read("U", slice(-1, None))) < 0.01
    reply = client.live("cavity", LID).advance(steps=20)
    assert reply["method"].endswith("lspg")
    assert 0 < reply["error_estimate"]["U"] < reply["error_bound"]["U"] < 0.05


def test_the_bound_grows_with_a_reach_and_a_pace_that_no_check_had(cavity, manoeuvre):
    def bound(trained, parameters):
        request = trained.predictor.check(
            Query(parameters=parameters, options={"method": "nm-lspg"})
        )
        model = error_models(request.model, request.region)["nm-lspg"]
        return np.prod(model.expect(request.history, request.span), axis=0)[0]

    assert bound(cavity, {"lid": 1.5}) > 25 * bound(cavity, {"lid": 1.1})
    slow, fast = (
        {
            "mach": {
                "times": np.linspace(0, 0.6, n).tolist(),
                "values": np.resize([2.2, 2.4], n).tolist(),
            }
        }
        for n in (3, 17)
    )
    assert bound(manoeuvre, fast) > 2 * bound(manoeuvre, slow)
