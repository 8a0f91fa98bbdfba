"""What every kind of model must do, with its default options."""

from dataclasses import replace

import pytest

from romcore.errors import InputError
from romcore.predict.predictor import Predictor
from romcore.predict.request import resolve_options
from rommodels.naca.case import Airfoil
from tests.conftest import build
from tests.helpers import relative_error, small_study


@pytest.fixture(scope="module")
def gas(tmp_path_factory):
    case = Airfoil(cells=(24, 12), limiter="vanLeer", time_step=0.003, steps=200, save_every=2)
    manifold = {"modes": 32, "iterations": 800, "extra_runs": 8, "schedules": False}
    settings = {"physics": "compressible", "manifold": manifold}
    study = small_study("constant", case, "mach", [2.0, 2.3, 2.6], [2.45], **settings)
    return build(tmp_path_factory, study, "builtin")


# By fixture: its kind, the test run's parameters, and a constant of the fluid with a wrong factor.
MODELS = {
    "cavity": ("incompressible", {"lid": 0.85}, "viscosity", 0.7),
    "gas": ("compressible", {"mach": 2.45}, "gas_constant", 1.2),
    "manoeuvre": (
        "compressible",
        {"mach": {"times": [0.0, 0.2, 0.5], "values": [2.2, 2.3, 2.45]}},
        "gas_constant",
        1.2,
    ),
    "steady": ("steady", {"speed": 0.95}, "viscosity", 0.7),
}


def error(prediction, truth):
    found = prediction.field("U")
    return relative_error(found, truth.read("U", slice(-len(found), None)))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in ("gas", "steady"))) for n in MODELS]
)
def test_a_wrong_fluid_in_the_residual_alone_spoils_the_solve(request, name):
    trained, (kind, parameters, constant, factor) = request.getfixturevalue(name), MODELS[name]
    model = trained.predictor.model
    solve = {"method": resolve_options(model, {}).method}
    if name == "cavity":  # a sample of faces has its diffusion in a matrix from training
        solve |= {"hyper_reduction": "leverage", "points": len(model.candidates)}
    right = trained.predictor.predict(parameters, options=solve)
    assert (model.kinds[0], right.request.options.solves) == (kind, True)
    table = model.problem.fluid.table.copy()
    table[:, model.problem.physics.fluid._fields.index(constant)] *= factor
    problem = replace(model.problem, fluid=replace(model.problem.fluid, table=table))
    wrong = Predictor(replace(model, problem=problem)).predict(parameters, options=solve)
    assert error(wrong, trained.truth) > 2 * error(right, trained.truth)


def test_a_wrong_convection_alone_spoils_the_solve_on_faces(cavity):
    model, solve = cavity.predictor.model, {"method": "nm-lspg"}
    [region] = model.regions
    [rom] = region.roms
    rom = replace(rom, faces=replace(rom.faces, flux=0.7 * rom.faces.flux))
    slowed = Predictor(replace(model, regions=(replace(region, roms=(rom,)),)))
    right, wrong = (own.predict({"lid": 0.85}, options=solve) for own in (cavity.predictor, slowed))
    assert error(wrong, cavity.truth) > 2 * error(right, cavity.truth)


@pytest.mark.parametrize(
    ("name", "point"), [("airfoil", {"mach": 2.55}), ("cavity", {"lid": 0.85})]
)
def test_the_control_decodes_the_runs_latent_paths_and_solves_nothing(request, name, point):
    trained, options = request.getfixturevalue(name), {"method": "latent-interpolation"}
    predictor, rom = trained.predictor, trained.predictor.model.regions[0].roms[0]
    node = predictor.model.named(predictor.model.interpolant.nodes[1])
    latent = predictor.predict(node, options=options).trajectory.latent
    assert latent[rom.first :, : rom.paths.shape[2]] == pytest.approx(rom.paths[1], abs=1e-5)
    found = predictor.predict(point, options=options)
    assert (found.request.options.method, found.trajectory.evaluations) == (options["method"], 0)
    assert 1 / 5 < found.error_estimate["U"] / error(found, trained.truth) < 5
    with pytest.raises(InputError, match="cannot run past"):
        predictor.predict(point, options=options, steps=1000)
