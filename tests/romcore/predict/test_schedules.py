"""Inputs that vary in time, and restarts."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from romcore.errors import InputError, SolveError
from romcore.io.snapshots.file import SnapshotFile, write_snapshots
from romcore.progress import silent
from romcore.roms.compressible.builder import AugmentedBuilder
from romcore.roms.compressible.schedules import gentle_histories
from romcore.train.pipeline import train
from romcore.train.ranks import Ranks
from romcore.train.signals import mixed_histories
from romcore.train.training import prepare
from tests.helpers import relative_error, variant

UNSEEN = {"mach": {"times": [0.0, 0.2, 0.5], "values": [2.2, 2.3, 2.45]}}


def test_a_schedule_of_another_shape_is_followed(manoeuvre):
    prediction, exact = manoeuvre.predictor.predict(UNSEEN), manoeuvre.truth.read("p", slice(None))
    held = manoeuvre.predictor.predict({"mach": 2.2})
    assert relative_error(prediction.field("p"), exact) < 0.003
    assert relative_error(held.field("p"), exact) > 5 * relative_error(prediction.field("p"), exact)


@pytest.mark.parametrize("sampler", ["kriging", "leverage"])
def test_continuing_in_pieces_equals_one_run_also_past_the_horizon(manoeuvre, sampler):
    predict = partial(manoeuvre.predictor.predict, options={"hyper_reduction": sampler})
    whole = predict(UNSEEN, steps=130)
    piece = predict(UNSEEN, steps=37)
    for step, last in ((37, 90), (80, 130)):
        piece = predict(UNSEEN, steps=last, start=(piece, step))
        assert piece.times == pytest.approx(whole.times[step : last + 1])
        assert relative_error(piece.field("p"), whole.field("p")[step : last + 1]) < 2e-5


def test_a_restart_with_a_new_schedule_equals_the_joined_schedule(manoeuvre):
    predict = manoeuvre.predictor.predict
    turn = {"mach": {"times": [0.3, 0.6], "values": [2.3, 2.1]}}
    continued = predict(turn, start=(predict({"mach": 2.3}), 50))
    assert relative_error(continued.field("p"), predict(turn).field("p")[50:]) < 2e-5


def test_a_start_from_fields(manoeuvre):
    state = {name: manoeuvre.truth.read(name, slice(40, 41))[0] for name in "UpT"}
    prediction = manoeuvre.predictor.predict(UNSEEN, start=(state, 40))
    assert relative_error(prediction.field("p"), manoeuvre.truth.read("p", slice(40, None))) < 0.01
    noise = np.random.default_rng(0).uniform(0.5, 1.5, len(state["p"]))
    for wrong, message in [
        ({"p": state["p"] * noise}, r"at a distance of \d.* from the model's manifold"),
        ({"p": state["p"][:-1]}, r"p has shape \(287,\), but the mesh needs \(288,\)"),
        ({"T": state["T"] * np.nan}, "T holds NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            manoeuvre.predictor.predict(UNSEEN, start=(state | wrong, 40))


def test_values_and_rates_beyond_the_training_data_warn(manoeuvre):
    sudden = {"mach": {"times": [0.3, 0.33], "values": [2.5, 2.7]}}
    value, rate = manoeuvre.predictor.predict(sudden, steps=56).warnings
    assert value.startswith("mach=2.7 is outside the trained range")
    assert rate.startswith("mach changes at 6.67 per second")


def test_going_past_runs_that_have_not_settled_warns(manoeuvre):
    predict = partial(manoeuvre.predictor.predict, {"mach": 2.2})
    assert predict().warnings == []
    assert "while the flow is still developing" in predict(steps=101).warnings[0]


def test_runs_that_settle_or_cycle_hold_no_novelty(manoeuvre):
    rom, times = manoeuvre.predictor.model.regions[0].roms[0], np.linspace(0, 1, 200)

    def novelty(*coefficients):
        return replace(rom, coefficients=np.column_stack(coefficients)[None]).novelty

    assert novelty(np.exp(-9 * times), 1 - np.exp(-5 * times)) == 0
    assert novelty(np.sin(30 * times), np.cos(30 * times), np.sin(60 * times)) == 0
    assert novelty(np.ones(200), 0.5 * (times > 0.9)) == pytest.approx(0.5 / np.hypot(1, 0.5))


def test_a_model_with_a_defect_restarts_only_as_it_was(airfoil):
    predict = airfoil.predictor.predict
    whole = predict({"mach": 2.5})
    assert (
        relative_error(predict({"mach": 2.5}, start=(whole, 33)).field("p"), whole.field("p")[33:])
        < 2e-5
    )
    with pytest.raises(InputError, match=r"must stay 2\.5"):
        predict({"mach": 2.6}, start=(whole, 33))
    with pytest.raises(InputError, match="cannot start from a given state"):
        predict({"mach": 2.5}, start=({name: whole.field(name)[9] for name in "UpT"}, 9))


def test_the_midpoint_rule_agrees_with_the_implicit_solve_on_every_cell(manoeuvre):
    kriged, whole = (
        manoeuvre.predictor.predict(UNSEEN, options=options)
        for options in ({}, {"hyper_reduction": "none"})
    )
    assert kriged.request.options.hyper_reduction == "kriging"
    assert relative_error(kriged.field("p"), whole.field("p")) < 0.002
    with pytest.raises(SolveError, match=r"at step \d+"):
        manoeuvre.predictor.predict({"mach": {"times": [0.0, 0.02], "values": [2.0, 300.0]}})


@pytest.mark.parametrize(
    "options", [{"optimizer": "levenberg-marquardt"}, {"defect": True}, {"method": "linear-lspg"}]
)
def test_what_kriging_cannot_do_takes_leverage_unless_kriging_was_named(manoeuvre, options):
    prediction = manoeuvre.predictor.predict(UNSEEN, options=options, steps=5)
    assert prediction.request.options.hyper_reduction == "leverage"
    with pytest.raises(InputError, match="kriging needs method=nm-lspg"):
        manoeuvre.predictor.predict(UNSEEN, options=options | {"hyper_reduction": "kriging"})


def test_too_few_points_are_refused_with_krigings_own_limits(manoeuvre):
    with pytest.raises(InputError, match="kriging needs between 2 and 288 points"):
        manoeuvre.predictor.predict(UNSEEN, options={"points": 1})


def test_a_model_with_a_defect_has_no_kriging(airfoil):
    with pytest.raises(InputError, match="trained with no defect"):
        airfoil.predictor.predict({"mach": 2.5}, options={"hyper_reduction": "kriging"})


def test_new_histories_are_new_but_keep_to_the_range_and_the_pace():
    random = np.random.default_rng(0)
    steps, knots = np.linspace(0, 3, 61), random.uniform(2, 3, (6, 4))
    given = np.array([np.interp(steps, range(4), values) for values in knots])
    new = mixed_histories(given, 200, random)
    assert (new.min(), new.max()) == (given.min(), given.max())
    assert np.abs(np.diff(new)).mean() == pytest.approx(np.abs(np.diff(given)).mean(), rel=0.3)
    assert np.abs(new[:, None] - given).max(axis=-1).min() > 0.02


def test_gentle_histories_fill_the_range_and_hold_for_part_of_the_time():
    made = gentle_histories(np.array([2.0, 5.0]), 16, 200, np.random.default_rng(0))
    assert (made.min(), made.max()) == pytest.approx((2, 5))
    assert (np.ptp(made, axis=1) < 2.1).all()
    assert 0.2 < (np.abs(np.diff(made)) < 1e-12).mean() < 0.5


def test_extra_runs_equal_the_built_in_solvers(manoeuvre, tmp_path):
    study = variant(manoeuvre.study, tmp_path, manifold={"extra_runs": 3})
    found = AugmentedBuilder(prepare(study, tmp_path, Ranks(), silent)).augmentation
    assert found.count == 8
    assert found.deviation < 2e-4


@pytest.mark.parametrize(
    "settings",
    [
        {"manifold": {"extra_runs": 0}},
        {"manifold": {"tolerance": 0.01}},
        {"manifold": None, "preset": "paper"},
    ],
)
def test_some_studies_take_no_extra_runs(manoeuvre, tmp_path, settings):
    study = variant(manoeuvre.study, tmp_path, **settings)
    assert AugmentedBuilder(prepare(study, tmp_path, Ranks(), silent)).augmentation.count == 0


@pytest.mark.slow
def test_runs_of_another_scheme_get_no_extra_runs_and_still_train(manoeuvre, tmp_path):
    runs = []
    for index in range(3):
        run = SnapshotFile(manoeuvre.study.parent / f"runs/train-{index}.h5")
        write_snapshots(
            tmp_path / f"{index}.h5",
            mesh=run.mesh,
            setup=run.setup.model_copy(update={"limiter": "upwind"}),
            conditions=run.conditions,
            times=run.times,
            frames=(
                {name: run.read(name, slice(n, n + 1))[0] for name in "UpT"} for n in range(101)
            ),
        )
        runs.append(
            {"case": f"{index}.h5", "parameters": {"mach": {"patch": "inflow", "field": "U"}}}
        )
    manifold = {"modes": 20, "latent": 4, "width": 24, "iterations": 200}
    solve = {"points": 100, "damping": 1e-2}
    study = variant(manoeuvre.study, tmp_path, runs=runs, manifold=manifold, solve=solve)
    model = train(study, tmp_path / "out.rom").model
    assert model.card["equations"]["reason"].startswith("our steps miss a training run by")
    assert "hyper_reduction" not in model.defaults
    assert model.card["errors"]["rom"]["p"] < 0.05


def test_a_built_in_run_keeps_nothing_of_its_cases_solver(airfoil):
    assert (airfoil.truth.setup.coupling, airfoil.truth.setup.schemes) == (None, {})
