"""The solver's own equations, against consecutive steps that OpenFOAM wrote."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from romcore.io.foam.case import FoamCase
from romcore.io.foam.writer import write_dictionary
from romcore.roms.incompressible.saved_steps import SavedSteps
from rommodels.ahmed.case import AhmedBody
from rommodels.openfoam import run_program
from rommodels.wake.case import Wake
from tests.helpers import edit, need_openfoam
from tests.steps import AT, evaluated, problem_of, state, step_errors

TIGHT = {"solver": "PBiCGStab", "preconditioner": "DILU", "tolerance": 1e-13, "relTol": 0}


def solve(case, solver, schemes=(), outer=1):
    """With enough correctors that the solver meets its own discrete equations."""
    need_openfoam()
    edit(case / "system/controlDict", "application ", f"application {solver}; // ")
    for old, new in schemes:
        edit(case / "system/fvSchemes", old, new)
    pressure = TIGHT | {"solver": "PCG", "preconditioner": "DIC"}
    loop = {"nOuterCorrectors": outer, "nCorrectors": 30 // outer, "nNonOrthogonalCorrectors": 0}
    solvers = {'"p.*"': pressure, '"(U|nuTilda).*"': TIGHT}
    write_dictionary(case / "system/fvSolution", {"solvers": solvers, "PISO": loop, "PIMPLE": loop})
    run_program(case, solver)
    return FoamCase(case)


def miss(run, schemes=None):
    problem = problem_of(run, solve_turbulence=False)
    return step_errors(run, replace(problem, schemes=schemes or problem.schemes))["U"]


def wake(case, **settings):
    speed = {"times": [0.0, 1.0], "values": [1.0, 1.0]}
    Wake(side=6, time_step=4e-3, steps=12, save_every=1, **settings).write(
        case, {"speed": speed}, case
    )
    return case


GRADIENT, CORRECTED = "default Gauss linear;", "Gauss linear corrected"
LIMITED = (GRADIENT, f"{GRADIENT} limited cellLimited Gauss linear 1;")
CASES = {
    "upwind": ("upwind", ()),
    "linear": ("linear", ()),
    "linearUpwind": ("linearUpwind grad(U)", ()),
    "linearUpwindV": ("linearUpwindV grad(U)", ()),
    "LUST": ("LUST grad(U)", ()),
    "limitedLinear": ("limitedLinear 1", ()),
    "limitedLinearV": ("limitedLinearV 0.5", ()),
    "named gradient": ("linearUpwind limited", (LIMITED,)),
    "cell-limited": (
        "LUST grad(U)",
        ((GRADIENT, f"{GRADIENT} grad(U) cellLimited Gauss linear 0.7;"),),
    ),
    "least squares": ("linearUpwind grad(U)", ((GRADIENT, "default leastSquares;"),)),
    "Euler": ("linear", (("backward", "Euler"),)),
    "CrankNicolson": ("linear", (("backward", "CrankNicolson 0.7"),)),
    "uncorrected": ("linear", ((CORRECTED, "Gauss linear uncorrected"),)),
    "orthogonal": ("linear", ((CORRECTED, "Gauss linear orthogonal"),)),
    "limited correction": ("linear", ((CORRECTED, "Gauss linear limited corrected 0.33"),)),
}


@pytest.mark.parametrize("name", CASES)
def test_pimplefoams_steps_leave_no_residual(tmp_path, name):
    convection, changes = CASES[name]
    assert miss(solve(wake(tmp_path, convection=convection), "pimpleFoam", changes)) < 1e-5


@pytest.mark.parametrize(("solver", "outer"), [("icoFoam", 1), ("pisoFoam", 1), ("pimpleFoam", 15)])
def test_each_solver_and_outer_correctors(tmp_path, solver, outer):
    assert miss(solve(wake(tmp_path), solver, outer=outer)) < 1e-5


@pytest.mark.slow
def test_a_turbulent_case_in_three_dimensions(tmp_path):
    need_openfoam()
    case = tmp_path / "case"
    AhmedBody("tiny", 5e-4, 6, 1).write(case, {"slant": 25.0}, tmp_path)
    changes = [
        ("div(phi,U) Gauss linearUpwindV", "div(phi,U) bounded Gauss linearUpwindV"),
        ("uncorrected", "corrected"),
    ]
    run = solve(case, "pisoFoam", changes)
    assert miss(run) < 1e-5
    assert step_errors(run)["nuTilda"] < 0.01
    # At so large a y+, the solver's iteration of Spalding's law takes many steps to converge.
    assert SavedSteps(problem_of(run), run, AT).eddy_miss(6) > 1


def test_every_term_counts(tmp_path):
    run = solve(wake(tmp_path), "pimpleFoam")
    for change in (
        {"lagged": False},
        {"convection": "linear"},
        {"correction": 0.0},
        {"transposed": False},
        {"time": "Euler"},
    ):
        assert miss(run, {"U": replace(run.setup.schemes["U"], **change)}) > 1e-3, change


@pytest.mark.parametrize("name", ["cell-limited", "limitedLinear", "least squares"])
def test_a_submesh_gives_the_rows_of_the_whole_mesh_in_every_lane(tmp_path, name):
    run = solve(wake(tmp_path, convection=CASES[name][0]), "pimpleFoam", CASES[name][1])
    problem = problem_of(run)
    given = problem, state(problem, run, 12), state(problem, run, 11)
    sample = np.random.default_rng(0).choice(run.mesh.n_cells, 60, replace=False)
    whole = evaluated(*given)[0][sample]
    assert evaluated(*given, sample)[0] == pytest.approx(whole, abs=1e-10)
    assert evaluated(*given, sample, lanes=(8,))[0][:, :, 5] == pytest.approx(whole, abs=1e-10)


def test_the_flux_of_a_decomposed_case_is_that_of_the_whole(tmp_path):
    whole = solve(wake(tmp_path), "pimpleFoam").read("phi", slice(-1, None))
    parts = {"numberOfSubdomains": 4, "method": "simple", "coeffs": {"n": "(2 2 1)"}}
    write_dictionary(tmp_path / "system/decomposeParDict", parts)
    run_program(tmp_path, "decomposePar", "-time", "0:")
    shutil.rmtree(tmp_path / "constant/polyMesh")
    assert FoamCase(tmp_path).read("phi", slice(-1, None)) == pytest.approx(whole, abs=1e-14)
