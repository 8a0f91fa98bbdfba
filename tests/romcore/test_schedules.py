"""Inputs that vary in time, and restarts."""

import numpy as np
import pytest

from romcore.errors import InputError
from tests.helpers import relative_error

UNSEEN = {"mach": {"times": [0.0, 0.2, 0.5], "values": [2.2, 2.3, 2.45]}}


def test_a_schedule_of_another_shape_is_followed(manoeuvre):
    prediction, exact = manoeuvre.predictor.predict(UNSEEN), manoeuvre.truth.read("p", slice(None))
    held = manoeuvre.predictor.predict({"mach": 2.2})
    assert relative_error(prediction.field("p"), exact) < 0.01
    assert relative_error(held.field("p"), exact) > 5 * relative_error(prediction.field("p"), exact)


def test_continuing_in_pieces_equals_one_run_also_past_the_horizon(manoeuvre):
    predict = manoeuvre.predictor.predict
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


def test_a_model_of_constant_runs_restarts_only_as_it_was(airfoil):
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
