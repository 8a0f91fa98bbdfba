"""Requests whose answer would otherwise be wrong in silence."""

import numpy as np
import pytest


def test_a_negative_pressure_is_named(airfoil):
    found = airfoil.predictor.predict({"mach": 3.0})
    assert found.impossible == []
    far = airfoil.predictor.predict({"mach": 6.0}, options={"method": "interpolation"})
    pressures = far.field("p")
    step, cell = np.unravel_index(pressures.argmin(), pressures.shape)
    assert pressures.min() < 0
    assert f"in cell {cell} at step {step}" in far.impossible[0]
    assert far.impossible[0] in far.warnings


@pytest.mark.parametrize(
    ("last", "steps", "count"), [(2.4, None, 1), (2.3, None, 0), (2.4, 100, 0)]
)
def test_a_schedule_that_outlasts_the_prediction(manoeuvre, last, steps, count):
    mach = {"times": [0.0, 0.5, 2.0], "values": [2.2, 2.3, last]}
    warnings = manoeuvre.predictor.predict({"mach": mach}, steps=steps).warnings
    assert sum("goes on until time 2" in text for text in warnings) == count
