"""The turbulence models and their wall functions, against steps that OpenFOAM wrote."""

from dataclasses import replace

import numpy as np
import pytest

from romcore.fv.turbulence import walls
from romcore.io.foam.case import FoamCase
from romcore.parameters.laws import Law
from tests.channel import Channel, humped
from tests.steps import evaluated, problem_of, state, step_errors

pytestmark = pytest.mark.slow


SURGE = {"times": [0.0, 1.0], "values": [1.0, 1.5]}
CHANNEL = Channel(
    cells=(24, 14),
    time_step=0.01,
    steps=30,
    save_every=1,
    correctors=25,
    shape=humped,
    convection="limitedLinear 1",
)
LOW_RE = {"type": "epsilonWallFunction", "lowReCorrection": "true", "value": "uniform 0.002"}
CASES = {
    "kEpsilon": {},
    "kEpsilon, other coefficients": {"coefficients": {"C1": 1.2, "C2": 2.2, "sigmaEps": 1.1}},
    "kEpsilon, nutU": {"nut": "nutUWallFunction"},
    "kEpsilon, upwind": {"convection": "upwind"},
    "kEpsilon, nutLowRe": {
        "nut": "nutLowReWallFunction",
        "conditions": {"epsilon": {"top": LOW_RE, "bottom": LOW_RE}},
    },
    "kEpsilon, heat": {"solver": "buoyantBoussinesqPimpleFoam", "shape": None},
    "kEpsilon, pisoFoam": {"solver": "pisoFoam"},
    "realizableKE": {},
    "kOmegaSST": {},
    "kOmegaSST, Spalding": {"nut": "nutUSpaldingWallFunction"},
    "SpalartAllmaras": {"nut": "nutUSpaldingWallFunction"},
}


def solved(folder, name):
    case = replace(CHANNEL, turbulence=name.partition(",")[0], **CASES[name])
    return FoamCase(case.solve(folder, speed=SURGE, nu=1e-3 if "LowRe" in name else 1e-4))


@pytest.mark.parametrize("name", CASES)
def test_the_solvers_steps_leave_no_residual_and_nut_is_the_solvers(tmp_path, each_openfoam, name):
    run = solved(tmp_path, name)
    problem, errors = problem_of(run), step_errors(run)
    assert problem.turbulence == name.partition(",")[0]
    assert max(errors.values()) < 0.005
    flow = evaluated(problem, *[state(problem, run, 30)] * 2)[1]
    assert flow.eddy.cells[:, 0] == pytest.approx(run.read("nut", slice(30, 31))[0], rel=0.01)
    on_boundary = np.sort(run.read("nut_boundary", slice(30, 31))[0])
    assert np.sort(flow.eddy.on_boundary[:, 0]) == pytest.approx(on_boundary, rel=0.02, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "constant"),
    [
        ("kEpsilon", "kEpsilon.C2"),
        ("kEpsilon", "wall.kappa"),
        ("kOmegaSST", "kOmegaSST.betaStar"),
        ("SpalartAllmaras", "SpalartAllmaras.Cb1"),
    ],
)
def test_a_wrong_constant_leaves_one(tmp_path, name, constant):
    run = solved(tmp_path, name)
    problem = problem_of(run)
    wrong = Law("constant", 1.2 * problem.properties[constant].table)
    problem = replace(problem, properties=problem.properties | {constant: wrong})
    assert max(step_errors(run, problem).values()) > 0.04


def test_a_submesh_gives_the_rows_of_the_whole_mesh_in_every_lane(tmp_path):
    run = solved(tmp_path, "kOmegaSST")
    problem, sample = problem_of(run), np.random.default_rng(0).choice(336, 40, replace=False)
    given = problem, state(problem, run, 30), state(problem, run, 29)
    found = evaluated(*given, sample, lanes=(8,))[0][:, :, 3]
    assert found == pytest.approx(evaluated(*given)[0][sample], abs=1e-10)


def test_spaldings_law_is_solved_from_the_sublayer_to_the_far_log_layer():
    law, u_plus = walls.WallLaw().completed(), np.linspace(0.1, 35, 200)
    x = law.kappa * u_plus
    y_plus = u_plus + (np.exp(x) - 1 - x - x**2 / 2 - x**3 / 6) / law.E
    found = walls.spalding_viscosity(law, u_plus * y_plus)
    assert 1 + found == pytest.approx(y_plus / u_plus, rel=1e-5)
