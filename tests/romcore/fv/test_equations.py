"""The solver's own equations, against consecutive steps that OpenFOAM wrote."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from romcore.fv.boundary import tabulate
from romcore.fv.equations.memory import Values, flow_size, lay_out, readings
from romcore.fv.equations.residual import discretise, evaluate
from romcore.fv.problem import Problem
from romcore.fv.systems import PHYSICS
from romcore.io.foam.case import FoamCase
from romcore.io.foam.writer import write_dictionary
from romcore.kernels.lanes import aligned_zeros
from romcore.parameters.laws import Law
from rommodels.ahmed.case import AhmedBody
from rommodels.openfoam import run_program
from rommodels.wake.case import Wake
from tests.helpers import edit, need_openfoam

INCOMPRESSIBLE = PHYSICS["incompressible"]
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


def state(run, step):
    def read(name):
        return run.read(name, slice(step, step + 1))[0]

    cells = np.column_stack([read(name) for name in run.fields])
    given = tabulate(INCOMPRESSIBLE, run.mesh, run.conditions, list(run.fields), run.times[step])[1]
    given = given[run.mesh.open_faces[len(run.mesh.neighbour) :] - len(run.mesh.neighbour)]
    if "nut" in run.fields:
        given[:, 4] = read("nut_boundary")
    return Values(cells, given[:, : cells.shape[1]], read("phi"))


def outflow(run, now, before, sample=None, schemes=None, lanes=()):
    mesh, nothing = run.mesh, Law("constant", np.empty(0))
    kinds = tabulate(INCOMPRESSIBLE, mesh, run.conditions, list(run.fields))[0]
    components, schemes = tuple(range(now.cells.shape[1])), schemes or run.setup.schemes
    problem = Problem(
        "incompressible", mesh, "linear", 1, 0, components, kinds, *[nothing] * 6, schemes
    )
    submesh = problem.submesh(np.arange(mesh.n_cells) if sample is None else sample)
    stencil = submesh.stencil(mesh.points[submesh.points])
    scheme = discretise(
        INCOMPRESSIBLE, schemes, run.setup.fluid, stencil, kinds[submesh.boundary_faces]
    )
    memory = aligned_zeros((flow_size(submesh, 5), *lanes))
    for level, values in enumerate((now, before)):
        places, numbers = readings(problem, submesh, values)[level]
        memory.T[..., places] = numbers
    flow, result = lay_out(memory, submesh, 5), aligned_zeros((submesh.n_sample, 5, *lanes))
    flow.now.cells[:, 3].T[:] = now.cells[submesh.cells, 3]
    evaluate(scheme, flow, result)
    return result[:, :3]


def miss(run, schemes=None):
    """The last step's residual, over the change in that step."""
    own, last = (schemes or run.setup.schemes)["U"], len(run.times) - 1
    older, old, new = (state(run, last - back) for back in (2, 1, 0))
    change = new.cells[:, :3] - old.cells[:, :3]
    rate = outflow(run, new, old if own.lagged else new, schemes=schemes)
    if own.time == "backward":
        change = 1.5 * change - 0.5 * (old.cells - older.cells)[:, :3]
    if own.time == "CrankNicolson":
        earlier = outflow(run, old, older if own.lagged else old, schemes=schemes)
        rate = (rate + own.off_centring * earlier) / (1 + own.off_centring)
    return np.linalg.norm(change + run.setup.time_step * rate) / np.linalg.norm(change)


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
    assert miss(solve(case, "pisoFoam", changes)) < 1e-5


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
    levels = state(run, 12), state(run, 11)
    sample = np.random.default_rng(0).choice(run.mesh.n_cells, 60, replace=False)
    whole = outflow(run, *levels)[sample]
    assert outflow(run, *levels, sample) == pytest.approx(whole, abs=1e-10)
    assert outflow(run, *levels, sample, lanes=(8,))[:, :, 5] == pytest.approx(whole, abs=1e-10)


def test_the_flux_of_a_decomposed_case_is_that_of_the_whole(tmp_path):
    whole = solve(wake(tmp_path), "pimpleFoam").read("phi", slice(-1, None))
    parts = {"numberOfSubdomains": 4, "method": "simple", "coeffs": {"n": "(2 2 1)"}}
    write_dictionary(tmp_path / "system/decomposeParDict", parts)
    run_program(tmp_path, "decomposePar", "-time", "0:")
    shutil.rmtree(tmp_path / "constant/polyMesh")
    assert FoamCase(tmp_path).read("phi", slice(-1, None)) == pytest.approx(whole, abs=1e-14)
