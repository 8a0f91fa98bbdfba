"""Expressions of the parameters alone have known optima and indices, whatever the flow."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from romcore import InputError, SolveError, optimise, sensitivities
from romcore.io.inputs.expressions import Constraint, Expression
from romcore.optimisation.differences import stencil
from romcore.parameters.interpolation import Interpolant
from romcore.predict.predictor import Predictor
from romcore.train.own_mesh import saved_quantities
from tests.helpers import romserve

QUICK = {"steps": 3, "options": {"method": "interpolation"}}


@pytest.fixture(scope="module")
def three(airfoil):
    """The airfoil, as if its runs had also differed in a and b, each from 0 to 1."""
    model = airfoil.predictor.model
    nodes = np.column_stack([model.interpolant.nodes, [0, 1, 0.3, 0, 1], [0, 0.4, 1, 0.9, 0.1]])

    def widened(law):
        return replace(law, kind="constant", table=law.at(model.training_blend(2))[None])

    laws = ("clock", "fluid", "initial", "reference", "boundary")
    problem = replace(model.problem, **{n: widened(getattr(model.problem, n)) for n in laws})
    checks = {
        method: replace(own, histories=np.pad(own.histories, [(0, 0), (0, 0), (0, 2)], "constant"))
        for method, own in model.regions[0].calibration.checks.items()
    }
    region = replace(
        model.regions[0],
        interpolant=Interpolant.plain(nodes),
        alignment=None,
        calibration=replace(model.regions[0].calibration, checks=checks),
    )
    changes = {"parameters": ("mach", "a", "b"), "problem": problem, "regions": (region,)}
    return Predictor(replace(model, interpolant=region.interpolant, **changes))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("body.cl / body.cd", 4),
        ("-body.cd^2 + 1e-1*lambda", -0.25 + 0.3),
        ("max(abs(-2), sqrt(body.cl.rms)) \u2212 1.e0", 2),
        ("Flügel.cd ** 2", 49),
        ("1 / (lambda - 3)", math.nan),
        ("9 ^ 9 ^ 9 ^ 9", math.nan),
    ],
)
def test_expressions(text, value):
    known = {"body.cl": 2, "body.cd": 0.5, "body.cl.rms": 9, "lambda": 3, "Flügel.cd": 7}
    assert Expression(text)(known) == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "open('x', 'w')",
        "a if b else c",
        "a[0]",
        "(a).real",
        "0,5 * a",
        "a < b",
        "-" * 499,
        "a" * 501,
    ],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(ValueError, match=r"not plain arithmetic|characters"):
        Expression(text)


def test_a_constraints_margin_is_positive_where_it_holds():
    margins = [Constraint(own).margin({"a": 3}) for own in ("a >= 1", "a<1+1", "4 ≥ a", "a == 3")]
    assert margins == [2, -1, 1, 0]


@pytest.mark.parametrize("seed", range(5))
def test_differences_are_exact_for_a_parabola_and_stay_in_the_box(seed):
    random = np.random.default_rng(seed)
    place, curvature = random.choice([0, 1e-3, 0.4, 0.999, 1], 3), random.normal(size=(3, 3))
    places, matrix = stencil(place)
    found = matrix @ np.einsum("pi,ij,pj->p", places, curvature, places)
    assert found == pytest.approx((curvature + curvature.T) @ place, abs=1e-9)
    assert 0 <= places.min() <= places.max() <= 1


def test_an_optimum_under_constraints(three):
    found = optimise(
        three,
        minimise="(a - 0.8)^2 + (b - 0.6)^2 + (mach - 2.3)^2",
        subject_to=["a + b <= 1", "mach == 2 + a"],
        **QUICK,
    )
    assert found["parameters"] == pytest.approx({"mach": 2.5, "a": 0.5, "b": 0.5}, abs=2e-3)
    assert found["feasible"]
    assert found["parameters"]["a"] + found["parameters"]["b"] <= 1
    assert not any("end of its range" in text for text in found["warnings"])


def test_the_deepest_of_many_minima_is_found(three):
    wavy = "4 * (a - 0.7)^2 - cos(20 * (a - 0.7)) + (b - 0.2)^2"
    found = optimise(three, minimise=wavy, parameters={"mach": 2.4}, **QUICK)
    assert found["parameters"] == pytest.approx({"mach": 2.4, "a": 0.7, "b": 0.2}, abs=0.01)


def test_a_pareto_front(three):
    plan = {"minimise": "a", "maximise": "sqrt(a) - (b - 0.3)^2", "ranges": {"a": [0.1, 1]}}
    found = optimise(three, parameters={"mach": 2.4}, **plan, **QUICK)
    first, second = np.array([[o["value"] for o in d["objectives"]] for d in found["front"]]).T
    assert len(first) == 21
    assert second == pytest.approx(np.sqrt(first), abs=1e-3)
    assert first[[0, -1]] == pytest.approx([0.1, 1], abs=1e-3)
    assert 0.3 < found["parameters"]["a"] < 0.6


def test_sobol_indices_and_derivatives(three):
    """Of a * b the variance is 7/144, and each factor's own part 3/144."""
    found = sensitivities(three, of=["a * b", "2"], at={"a": 1, "b": 0.25}, samples=128, **QUICK)
    assert found["derivatives"]["a * b"] == pytest.approx({"mach": 0, "a": 0.25, "b": 1}, abs=1e-9)
    for key, share in (("first_order", 3 / 7), ("total", 4 / 7)):
        wanted = {"mach": 0, "a": share, "b": share}
        assert found["sobol"][key]["a * b"] == pytest.approx(wanted, abs=0.03)
        assert not any(found["sobol"][key]["2"].values())
    assert 0 < found["sobol"]["sampling_error"] < 0.1


def test_a_statistic_of_the_flow_is_optimised_and_its_bound_holds(airfoil):
    # The saved times follow the Mach number, and a mean jumps where one crosses the window's end.
    predictor, times = airfoil.predictor, airfoil.truth.times
    window = [times[79:81].mean(), 2 * times[-1]]
    request = predictor.predict({"mach": 2.55}).request
    wanted = float(saved_quantities(request, airfoil.truth)["above.p"][80:].mean())
    found = optimise(
        predictor, minimise="mach", subject_to=f"above.p.mean >= {wanted}", window=window
    )
    assert found["parameters"]["mach"] == pytest.approx(2.55, abs=0.01)
    assert any("is met by less than its error bound" in text for text in found["warnings"])

    found = optimise(
        predictor, maximise="airfoil.fx.mean", ranges={"mach": [2, 2.55]}, window=window
    )
    exact = saved_quantities(request, airfoil.truth)["airfoil.fx"][80:].mean()
    bound = found["error_bound"]["airfoil.fx.mean"]
    assert abs(found["quantities"]["airfoil.fx.mean"] - exact) < bound < 0.05 * exact
    assert "mach lies at the upper end of its range, 2.55" in found["warnings"][0]
    assert "less than its error bound" in found["warnings"][1]


def test_a_quantity_that_training_never_saw_has_a_rough_bound(airfoil):
    quantities = {"probes": {"new": [0.8, 0.3, 0.5]}}
    found = optimise(airfoil.predictor, maximise="new.p", quantities=quantities, **QUICK)
    assert 0 < found["error_bound"]["new.p"] < found["quantities"]["new.p"]
    assert any("training did not check new.p" in text for text in found["warnings"])


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({}, "one or two things"),
        ({"minimise": ["mach", "-mach", "2*mach"]}, "not 3"),
        ({"minimise": "airfoil.drag"}, "airfoil.drag"),
        ({"minimise": "mach", "subject_to": "mach"}, "must hold one of"),
        ({"minimise": "mach", "ranges": {"mach": [2, 4]}}, "within the trained 2 to 3"),
        ({"minimise": "mach", "parameters": {"mach": 2}}, "nothing is left"),
        ({"minimise": "mach", "parameters": {"much": 2}}, "much"),
        ({"minimise": "airfoil.cd", "window": [0, 1]}, "a window is for statistics"),
        ({"minimise": "airfoil.cd.mean", "window": [50, 60]}, "fewer than two"),
    ],
)
def test_bad_plans_are_refused_by_name(airfoil, plan, message):
    with pytest.raises(InputError, match=message):
        optimise(airfoil.predictor, **plan)


def test_an_objective_that_is_nowhere_defined_is_an_error(airfoil):
    with pytest.raises(SolveError, match="undefined"):
        optimise(airfoil.predictor, minimise="sqrt(-mach)", **QUICK)


def test_the_command_fails_if_nothing_is_feasible(airfoil, tmp_path):
    flags = ["--maximise", "airfoil.cd", "--subject-to", "mach >= 5", "--steps", "3", "--json"]
    result = romserve(tmp_path, "optimise", airfoil.bundle, *flags)
    found = json.loads(result.stdout)
    assert (result.returncode, found["feasible"]) == (1, False)
    assert found["parameters"] == pytest.approx({"mach": 3})
    assert "misses mach >= 5 by 2" in result.stderr
