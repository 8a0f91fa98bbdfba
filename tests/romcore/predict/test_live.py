"""A flow that is advanced leg by leg, here and on a server."""

import gc
import tracemalloc

import numpy as np
import pytest

from romcore import InputError
from tests.helpers import relative_error

LEGS = [2.2, 2.3, 2.3, 2.45, 2.4]


def whole(manoeuvre):
    times = [0.12 * rollout for rollout in range(len(LEGS) + 1)]
    return manoeuvre.predictor.predict({"mach": {"times": times, "values": [2.2, *LEGS]}})


def test_legs_join_to_the_prediction_of_their_schedule(manoeuvre):
    flow = manoeuvre.predictor.live({"mach": 2.2})
    legs = [flow.advance({"mach": mach}, steps=20) for mach in LEGS]
    assert (flow.step, flow.time) == (100, pytest.approx(0.6))
    assert relative_error(legs[-1].field("p"), whole(manoeuvre).field("p")[80:]) < 1e-3


def test_a_server_gives_the_same_even_if_it_has_forgotten_the_flow(manoeuvre, client):
    flow, exact = client.live("manoeuvre", {"mach": 2.2}), whole(manoeuvre)
    for mach in LEGS:
        reply = flow.advance({"mach": mach}, steps=20, fields="p")
        if flow.step == 60:
            flow._body["state"]["key"] = "gone"
    assert relative_error(reply["fields"]["p"], exact.field("p")[-1]) < 3e-3
    drag = exact.quantities["airfoil.cd"][81:]
    assert reply["quantities"]["airfoil.cd"] == pytest.approx(drag, rel=0.02)


@pytest.mark.slow
def test_a_liquid_runs_on_and_keeps_nothing_of_its_past(cavity):
    flow = cavity.predictor.live({"lid": 0.8})
    flow.advance(steps=10)
    tracemalloc.start()
    held = []
    for _ in range(3):
        for _ in range(40):
            rollout = flow.advance(steps=5)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[2] - held[1] < 50_000
    exact = cavity.predictor.predict({"lid": 0.8}, steps=flow.step).field("U")[-1]
    assert relative_error(rollout.field("U")[-1], exact) < 1e-3
    assert np.isfinite(exact).all()


def test_a_model_with_a_defect_says_why_it_cannot(airfoil):
    with pytest.raises(InputError, match=r"cannot run live.*defect"):
        airfoil.predictor.live({"mach": 2.5})
