"""The residual against exact solutions."""

import numpy as np
import pytest

from romcore.errors import SolveError
from romcore.fv.boundary import tabulate
from romcore.fv.conditions import Condition
from romcore.fv.fluxes.compressible import Gas, balanced, conserved
from romcore.fv.fluxes.incompressible import Newtonian
from romcore.fv.fluxes.limiters import LIMITERS
from romcore.fv.fluxes.residual import Discretisation, allocate_flow, evaluate
from romcore.fv.mesh.submesh import cut_submesh
from romcore.fv.systems import PHYSICS
from romcore.io.snapshots.run import Setup
from romcore.kernels.lanes import LANES, aligned_zeros
from rommodels.builtin import march
from tests.helpers import GAS, SIDES, box, periodic


def conditions(**kinds):
    """By side, a kind for all fields or a state to fix; slip elsewhere."""
    result = {field: {} for field in "UpT"}
    for side in SIDES:
        given = kinds.get(side, "slip")
        for field, column in zip("UpT", (slice(3), 3, 4), strict=True):
            fixed = not isinstance(given, str)
            result[field][side] = (
                Condition("fixed", np.array(given)[column]) if fixed else Condition(given)
            )
    return result


def run(mesh, given, state, end, steps, limiter="upwind", **fluid):
    setup = Setup(fluid=GAS | fluid, time_step=end / steps, limiter=limiter)
    state = np.broadcast_to(state, (mesh.n_cells, 5))
    return list(march(mesh, setup, given, state, steps=steps, every=steps))[-1]


def outflow(mesh, fluid, limiter, given, states, sample=None):
    """`states` is (cells, 5) or (cells, 5, lanes)."""
    submesh = cut_submesh(mesh, np.arange(mesh.n_cells) if sample is None else sample, rings=2)
    kinds, values = (
        table[submesh.boundary_faces]
        for table in tabulate(PHYSICS["compressible"], mesh, given, list("UpT"))
    )
    stencil = submesh.stencil(mesh.points[submesh.points])
    scheme = Discretisation(fluid, LIMITERS.index(limiter), stencil, kinds.astype(float))
    flow = allocate_flow(scheme, lanes=True)
    flow.state[:], flow.given[:] = np.atleast_3d(states)[submesh.cells], values[:, :, None]
    amounts, rates = (aligned_zeros((submesh.n_sample, 5, LANES)) for _ in range(2))
    evaluate(scheme, flow, amounts, rates)
    return rates if states.ndim == 3 else rates[:, :, 0]


@pytest.mark.parametrize(
    ("limiter", "tolerance"),
    [("upwind", 0.01), ("vanLeer", 0.004), ("limitedLinear", 0.004), ("Minmod", 0.004)],
)
def test_sods_shock_tube(limiter, tolerance):
    mesh = box(400, 1)
    x = mesh.geometry.cell_centres[:, 0]
    state = np.where(x[:, None] < 0.5, [0, 0, 0, 1.0, 1.0], [0, 0, 0, 0.1, 0.8])
    u, _, _, p, t = run(
        mesh, conditions(), state, 0.2, 1600, limiter, gas_constant=1, heat_capacity=3.5
    ).T
    # Toro's table: the star region, the densities either side of the contact, the shock's speed.
    for place, density in ((0.58, 0.42632), (0.78, 0.26557)):
        at = int(400 * place)
        assert [p[at], u[at], p[at] / t[at]] == pytest.approx(
            [0.30313, 0.92745, density], rel=tolerance
        )
    assert x[np.argmax(p < 0.2)] == pytest.approx(0.5 + 0.2 * 1.75216, abs=0.005)
    assert (p / t).mean() == pytest.approx(0.5625, rel=1e-12)


def reflecting(given, side):
    return given | {"p": given["p"] | {side: Condition("reflecting")}}


# The shock's angle, and the ratios of p and T across it, from the oblique-shock relations.
@pytest.mark.parametrize(
    ("mach", "angle", "ratios"),
    [(2.0, 39.31, [1.7066, 1.1702]), (4.0, 22.23, [2.506, 1.316]), (6.0, 17.59, [3.668, 1.541])],
)
def test_an_oblique_shock_on_a_ten_degree_wedge(mach, angle, ratios):
    def ramp(points):
        rise = np.maximum(points[:, 0] - 0.2, 0) * np.tan(np.radians(10))
        points[:, 1] += rise * (1 - points[:, 1] / top)
        return points

    top, stream = 1.2 * np.tan(np.radians(angle)), [mach, 0, 0, 1, 1]
    mesh = box(60, 50, (1.2, top), warp=ramp)
    given = conditions(left=stream, right="zero-gradient", top="zero-gradient")
    state = run(mesh, reflecting(given, "bottom"), stream, 3 / mach, 1200, "vanLeer")
    x, y, _ = mesh.geometry.cell_centres.T
    between = 0.4 * np.tan(np.radians([10, angle])).sum()
    behind = state[np.argmin(np.hypot(x - 1.0, y - between))]
    assert behind[3:] == pytest.approx(ratios, rel=0.015)
    assert np.degrees(np.arctan2(behind[1], behind[0])) == pytest.approx(10, abs=0.2)
    column = np.flatnonzero(np.isclose(x, x[np.argmin(abs(x - 1.0))], atol=2e-3))
    height = np.interp(-(1 + ratios[0]) / 2, -state[column, 3], y[column])
    assert np.degrees(np.arctan2(height, x[column[0]] - 0.2)) == pytest.approx(angle, abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("limiter", ["upwind", "vanLeer"])
@pytest.mark.parametrize("mach", [2.0, 4.0, 6.0])
def test_a_blunt_nose_has_the_pitot_pressure(mach, limiter):
    def around(points):
        radius, angle = 1 + 1.5 * points[:, 1], np.pi * (1 - 0.4 * points[:, 0])
        points[:, 0], points[:, 1] = radius * np.cos(angle), radius * np.sin(angle)
        return points

    mesh, stream = box(20, 45, warp=around), [mach, 0, 0, 1, 1]
    given = reflecting(conditions(top=stream, right="zero-gradient"), "bottom")
    nose = run(mesh, given, stream, 24 / mach, 4000, limiter)[0]
    pitot = (1.2 * mach**2) ** 3.5 * (6 / (7 * mach**2 - 1)) ** 2.5
    assert nose[3] == pytest.approx(pitot, rel=0.05)
    assert abs(nose[0]) < 0.05 * mach


@pytest.mark.parametrize("limiter", LIMITERS)
def test_a_uniform_stream_stays_uniform_on_a_distorted_mesh(limiter):
    stream = [0.7, -0.3, 0, 1.2, 0.9]
    given = conditions(left=stream, top=stream, right="non-reflecting", bottom="zero-gradient")
    state = run(box(9, 8, jitter=0.35), given, stream, 0.1, 20, limiter, viscosity=0.01)
    assert np.abs(state - stream).max() < 1e-12


def test_a_pulse_leaves_through_a_non_reflecting_boundary_but_not_through_a_wall():
    mesh = box(200, 1)
    pulse = 1e-3 * np.exp(-(((mesh.geometry.cell_centres[:, 0] - 0.6) / 0.06) ** 2))
    state = np.column_stack([pulse / 1.4, 0 * pulse, 0 * pulse, 1 + pulse, 1 + pulse * 2 / 7])
    left = {
        kind: np.abs(run(mesh, conditions(right=kind), state, 0.7, 800, "vanLeer")[:, 3] - 1).max()
        for kind in ("non-reflecting", "slip")
    }
    assert left["non-reflecting"] < 1e-5 < 8e-4 < left["slip"]


def test_couette_flow_has_the_exact_shear_and_heating():
    mesh, speed = box(1, 20), 0.5
    given = conditions(
        left="zero-gradient",
        right="zero-gradient",
        bottom=[0.0, 0, 0, 1, 1],
        top=[speed, 0, 0, 1, 1],
    )
    given["p"] |= dict.fromkeys(("bottom", "top"), Condition("zero-gradient"))
    y = mesh.geometry.cell_centres[:, 1]
    exact = np.column_stack([speed * y, 0 * y, 0 * y, 1 + 0 * y, 1 + 0 * y])
    state = run(mesh, given, exact, 4.0, 8000, "vanLeer", viscosity=0.8, prandtl=0.7)
    assert state[:, 0] == pytest.approx(speed * y, abs=2e-4)
    assert state[:, 4] - 1 == pytest.approx(0.7 * speed**2 / (2 * 2.5) * y * (1 - y), abs=1e-4)


@pytest.mark.parametrize(("limiter", "order"), [("linear", 2), ("upwind", 1)])
def test_the_incompressible_residual_converges_on_a_taylor_green_vortex(limiter, order):
    errors = []
    for cells in (16, 32, 64):
        mesh = periodic(box(cells, cells, (2 * np.pi, 2 * np.pi)))
        x, y, z = mesh.geometry.cell_centres.T
        u, v, p = np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y), (np.cos(2 * x) + np.cos(2 * y)) / 4
        state = np.column_stack([u, v, 0 * z, p, 0.04 + 0 * z])
        rates = outflow(mesh, Newtonian(0.06, 1 / cells**2), limiter, conditions(), state)
        rates[:, :2] -= 2 * (0.06 + 0.04) * state[:, :2]  # dU/dt = -2 (nu + nut) U
        errors.append(np.sqrt(np.mean(rates[:, :4] ** 2)))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([order, order], abs=0.15)


@pytest.mark.parametrize("limiter", LIMITERS)
@pytest.mark.parametrize(
    "fluid", [Gas(0.7, 2.5, 0.01, 0.8), Newtonian(0.01, 0.01)], ids=["gas", "liquid"]
)
def test_a_submesh_gives_the_rows_of_the_whole_mesh_in_every_lane(fluid, limiter):
    random = np.random.default_rng(3)
    given = conditions(left=[1.0, 0, 0, 1, 1], right="inlet-outlet", top="total-pressure")
    for mesh in (box(9, 8, jitter=0.3), periodic(box(9, 8, jitter=0.3))):
        states = 1 + 0.3 * random.uniform(-1, 1, (mesh.n_cells, 5, LANES))
        sample = random.choice(mesh.n_cells, 9, replace=False)
        rows = outflow(mesh, fluid, limiter, given, states, sample)
        for lane in (0, 5):
            whole = outflow(mesh, fluid, limiter, given, states[:, :, lane])
            assert rows[:, :, lane] == pytest.approx(whole[sample], rel=1e-10, abs=1e-10)


def test_too_long_a_step_is_an_error_and_not_nan():
    with pytest.raises(SolveError, match="time step below"):
        run(box(20, 1), conditions(), [2.0, 0, 0, 1, 1], 10.0, 20)


def test_the_balance_splits_a_small_change_into_waves_of_the_right_energy():
    gas, mean = Gas(287.0, 1004.5, 0.0, 1.0), np.array([600.0, 40.0, 0.0, 1e5, 300.0])
    du, dp, dt = np.array([0.01, -0.02, 0.005]), 3.0, 0.004
    change = np.subtract(conserved(gas, mean + np.r_[du, dp, dt]), conserved(gas, mean))
    entropy = 1004.5 * dt / 300 - 287 * dp / 1e5
    expected = [
        *(np.sqrt(1e5 / 287 / 300) * du),
        dp / np.sqrt(1.4e5),
        np.sqrt(1e5 / 287 / 1004.5) * entropy,
    ]
    assert balanced(gas, mean, change) == pytest.approx(expected, rel=2e-3)
