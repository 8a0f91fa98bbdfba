"""Predictions against runs that training never saw."""

import importlib.util
import sys
from dataclasses import replace

import numpy as np
import pytest

from romcore.errors import InputError, SolveError
from romcore.parameters.laws import Law
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query
from romcore.reduction.sampling.table import FIXED_METHODS
from romcore.reduction.stepping.stepper import Rollout
from romcore.roms.defect.theta import linearise, start
from tests.helpers import in_torch, need, relative_error

LEVERAGE = {"hyper_reduction": "leverage", "points": 100, "defect": True, "damping": 1e-4}
MACH = {"mach": 2.55}


def error(trained, prediction):
    """In p, as the card measures it."""
    exact, volumes = trained.truth.read("p", slice(1, None)), trained.truth.mesh.geometry.volumes
    return np.sqrt((prediction.field("p")[1:] - exact) ** 2 @ volumes / (exact**2 @ volumes)).mean()


def floor(trained):
    return trained.card["errors"]["autoencoder"]["p"]


def test_the_default_reaches_the_floor_and_the_card_says_so(airfoil):
    prediction = airfoil.predictor.predict(MACH)
    assert error(airfoil, prediction) == pytest.approx(airfoil.card["errors"]["rom"]["p"], rel=1e-3)
    assert error(airfoil, prediction) < 1.5 * floor(airfoil) < 0.002
    assert 1 / 3 < prediction.error_estimate["p"] / error(airfoil, prediction) < 3
    assert prediction.times == pytest.approx(airfoil.truth.times)
    assert prediction.field("U")[0] == pytest.approx(airfoil.truth.read("U", slice(1))[0])
    assert prediction.warnings == []


def test_the_residual_alone_reaches_the_floor_but_not_with_a_wrong_gas_constant(airfoil):
    model, options = airfoil.predictor.model, {"defect": False, "points": 200}
    wrong = Law("constant", model.problem.fluid.table * [1.3, 1, 1, 1])
    misled = Predictor(replace(model, problem=replace(model.problem, fluid=wrong)))
    assert error(airfoil, airfoil.predictor.predict(MACH, options=options)) < 2 * floor(airfoil)
    assert error(airfoil, misled.predict(MACH, options=options)) > 5 * floor(airfoil)


@pytest.mark.parametrize(
    "options",
    [
        *({"hyper_reduction": name} for name in (*FIXED_METHODS, "none")),
        {"hyper_reduction": "C-UP20", "points": 150},
        {"optimizer": "levenberg-marquardt"},
        {"substeps": 2},
        {"method": "linear-lspg"},
        {"method": "interpolation"},
    ],
    ids=str,
)
def test_every_method_predicts_the_test_run(airfoil, options):
    prediction = airfoil.predictor.predict(MACH, options=options)
    assert error(airfoil, prediction) < 3 * floor(airfoil)
    assert (prediction.trajectory.evaluations == 0) == (options.get("method") == "interpolation")


def test_pounders_agrees_with_gauss_newton(airfoil):
    need(importlib.util.find_spec("petsc4py"), "petsc4py")
    found, expected = (
        airfoil.predictor.predict(MACH, options={"optimizer": name}, steps=25)
        for name in ("pounders", "gauss-newton")
    )
    assert relative_error(found.field("p") - 1, expected.field("p") - 1) < 0.01
    assert found.trajectory.evaluations > 3 * expected.trajectory.evaluations


def test_pounders_without_petsc_says_how_to_install_it(airfoil, monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    with pytest.raises(InputError, match=r"romserve\[petsc\]"):
        airfoil.predictor.predict(MACH, options={"optimizer": "pounders"})


def test_the_jacobian_is_the_derivative_of_the_residual(manoeuvre):
    request = manoeuvre.predictor.check(Query(parameters={"mach": 2.3}, options=LEVERAGE))
    segment = next(manoeuvre.predictor.plan(request).between(0, 1))[0]
    latent = segment.rom.paths[0, 50].astype(float)
    rollout = Rollout(request, 0, 1, np.array([latent, latent]))
    rule, steps = segment.stepper.lay_out(segment.placement.placed, rollout)
    start(rule, steps)

    def rows(at):
        linearise(rule, at)
        return rule.rows.copy()

    jacobian = np.hstack(rows(latent)[:, :, 1:])
    for variable in (0, 7):  # in the first pass and in the second
        step = 3e-3 * np.eye(8)[variable]
        difference = (rows(latent + step) - rows(latent - step))[0, :, 0] / 6e-3
        assert relative_error(jacobian[:, variable], difference) < 0.02


@pytest.mark.parametrize(
    ("parameters", "extra", "message"),
    [
        ({"mahc": 2.5}, {}, r"unknown parameter 'mahc' \(did you mean 'mach'"),
        ({}, {}, "mach is missing"),
        ({"mach": float("nan")}, {}, "parameters.mach = nan.*finite"),
        ({"mach": "2.5"}, {}, "valid number"),
        ({"mach": -1.0}, {}, "negative|time step"),
        ({"mach": {"times": [0, 1], "values": [2, 3]}}, {}, "mach cannot vary in time"),
        ({"mach": {"times": [1, 0], "values": [2, 3]}}, {}, "times must increase, but 0 follows 1"),
        (MACH, {"options": {"point": 5}}, "options.point is not a known key"),
        (MACH, {"options": {"hyper_reduction": "c-deem"}}, "did you mean 'c-deim'"),
        (
            MACH,
            {"options": {"hyper_reduction": "c-deim", "points": 70}},
            r"not trained for c-deim with 70.*\[sampling\]",
        ),
        (
            MACH,
            {"options": {"hyper_reduction": "fb-deim", "points": 5}},
            "needs between 9 and 720 points",
        ),
        (MACH, {"steps": 500}, "cannot run past"),
        (
            MACH,
            {"quantities": {"probes": {"far": [0.3, 0.0, 0.5]}}},
            "probe 'far' .* is outside the mesh",
        ),
        (MACH, {"quantities": {"forces": {"f": {"patch": "wing"}}}}, "unknown patch 'wing'"),
    ],
)
def test_bad_requests_are_refused_by_name(airfoil, parameters, extra, message):
    with pytest.raises(InputError, match=message):
        airfoil.predictor.predict(parameters, **extra)


def test_outside_the_range_runs_with_a_warning_and_a_larger_estimate(airfoil):
    outside, inside = (airfoil.predictor.predict({"mach": mach}) for mach in (3.6, 2.55))
    assert outside.warnings[:1] == [
        "mach=3.6 is outside the trained range 2 to 3; the prediction is an extrapolation"
    ]
    assert outside.error_estimate["p"] > 3 * inside.error_estimate["p"]


def test_a_diverging_solve_names_its_step_and_a_remedy(airfoil):
    with pytest.raises(SolveError, match=r"at step \d+ .*stay nearer the trained range"):
        airfoil.predictor.predict({"mach": 0.05})


def test_quantities_equal_those_of_the_decoded_fields(airfoil):
    prediction, mesh = airfoil.predictor.predict(MACH), airfoil.truth.mesh
    faces, pressure = mesh.patch("airfoil").faces, prediction.field("p")
    drag = pressure[:, mesh.owner[faces]] @ mesh.geometry.face_areas[faces, 0]
    assert prediction.quantities["airfoil.pressure.fx"] == pytest.approx(drag, abs=1e-6)
    drag += prediction.quantities["airfoil.friction.fx"]
    assert prediction.quantities["airfoil.cd"] == pytest.approx(drag / (0.7 * 2.55**2), abs=1e-6)
    cell = np.linalg.norm(mesh.geometry.cell_centres - [0.5, 0.2, 0.5], axis=1).argmin()
    assert prediction.quantities["above.p"] == pytest.approx(pressure[:, cell], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "points", "options"),
    [
        ("airfoil", [{"mach": 2.1}, {"mach": 0.05}, {"mach": 2.9}], {}),
        ("airfoil", [{"mach": 2.3}], {"hyper_reduction": "fb-deim"}),
        (
            "manoeuvre",
            [{"mach": 2.3}, {"mach": {"times": [0, 0.5], "values": [2.1, 2.5]}}],
            LEVERAGE,
        ),
        ("manoeuvre", [{"mach": 2.3}, {"mach": {"times": [0, 0.5], "values": [2.1, 2.5]}}], {}),
        ("airfoil", [{"mach": 2.3}, {"mach": 2.8}], {"hyper_reduction": "c-up20", "points": 150}),
        ("airfoil", [{"mach": 2.3}], {"optimizer": "levenberg-marquardt", "method": "linear-lspg"}),
        ("ahmed", [{"slant": 17.0}, {"slant": 28.0}], {}),
    ],
)
def test_the_torch_batch_equals_the_compiled_path(request, name, points, options):
    predictor = request.getfixturevalue(name).predictor
    requests = [predictor.check(Query(parameters=point, options=options)) for point in points]
    for query, result in zip(requests, in_torch(predictor, requests), strict=True):
        if query.query.parameters == {"mach": 0.05}:
            assert isinstance(result, SolveError)
        else:
            assert relative_error(result.field("p"), predictor.solve(query).field("p")) < 2e-5


def test_the_first_guess_bends_only_where_the_training_runs_turn_abruptly(ahmed, airfoil):
    def bends(predictor, parameters, first):
        request = predictor.check(Query(parameters=parameters))
        return predictor.plan(request).segments[0].stepper.bends(request, first + np.arange(50.0))

    path = ahmed.predictor.model.regions[0].roms[0].paths[1]
    found = bends(ahmed.predictor, {"slant": 20.0}, 1)
    assert path[0] + found[0] == pytest.approx(path[1], abs=1e-5)
    assert not bends(airfoil.predictor, MACH, 50).any()
