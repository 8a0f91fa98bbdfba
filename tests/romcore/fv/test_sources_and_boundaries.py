"""Sources, open boundaries, wedges and relaxation, against steps that OpenFOAM wrote."""

from dataclasses import replace

import numpy as np
import pytest

from romcore.io.foam.case import FoamCase
from tests.channel import FREE, Channel, fixed
from tests.helpers import edit
from tests.steps import problem_of, step_errors

pytestmark = pytest.mark.slow
CHANNEL = Channel(cells=(16, 10), time_step=0.01, steps=12, save_every=1, correctors=40)
BLOCK = {"selectionMode": "cellZone", "cellZone": "block"}
OPEN = {"type": "pressureInletOutletVelocity", "value": "uniform (0 0 0)"}
STREAM = {
    "type": "freestreamVelocity",
    "freestreamValue": "uniform (1 0.3 0)",
    "value": "uniform (1 0.3 0)",
}
FAR = {"type": "freestreamPressure", "freestreamValue": "uniform 0", "value": "uniform 0"}


def total(value):
    return {"type": "totalPressure", "p0": f"uniform {value}", "value": f"uniform {value}"}


def wedge(mesh):
    """A ring about the x axis, five degrees wide."""
    x, y, z = mesh.points.T
    angles = np.radians(np.where(z > z.mean(), 2.5, -2.5))
    mesh = mesh.moved(np.column_stack([x, (y + 0.2) * np.cos(angles), (y + 0.2) * np.sin(angles)]))
    *others, flat = mesh.patches
    half = flat.size // 2
    sides = (
        replace(flat, name=f"side{i}", type="wedge", start=flat.start + i * half, size=half)
        for i in (0, 1)
    )
    return replace(mesh, patches=(*others, *sides))


def periodic(mesh):
    twins = {"left": "right", "right": "left"}
    own = (
        replace(p, type="cyclic", twin=twins[p.name]) if p.name in twins else p
        for p in mesh.patches
    )
    return replace(mesh, patches=tuple(own))


def porous(d="(20 60 0)"):
    axes = {"origin": "(0 0 0)", "e1": "(1 0.5 0)", "e2": "(0 1 0)"}
    model = {"type": "DarcyForchheimer", "d": d, "f": "(4 -2 0)", "coordinateSystem": axes}
    return {
        "screen": {"type": "explicitPorositySource", "explicitPorositySourceCoeffs": BLOCK | model}
    }


def injection(kind, mode, **rates):
    return {
        "type": f"{kind}SemiImplicitSource",
        **BLOCK,
        "volumeMode": mode,
        "injectionRateSuSp": rates,
    }


def rotor(omega):
    return {
        "rotor": {"cellZone": "block", "origin": "(1 0.3 0)", "axis": "(0 0 1)", "omega": omega}
    }


PUMP = {"type": "meanVelocityForce", "selectionMode": "all", "fields": "(U)", "Ubar": "(1 0 0)"}
WHEEL = {
    "type": "rotatingWallVelocity",
    "origin": "(1 2 0)",
    "axis": "(0 0 1)",
    "omega": "table ((0 0) (1 3))",
}
RATE = {
    "type": "flowRateInletVelocity",
    "volumetricFlowRate": "table ((0 1) (1 2))",
    "value": "uniform (1 0 0)",
}
CASES = {
    "porosity": {"files": {"fvOptions": porous()}},
    "rotating frame": {"files": {"MRFProperties": rotor("table ((0 0.5) (1 2))")}},
    "momentum source": {
        "files": {"fvOptions": {"fan": injection("vector", "absolute", U="((0.5 0.2 0) -0.4)")}}
    },
    "heat source": {
        "solver": "buoyantBoussinesqPimpleFoam",
        "files": {"fvOptions": {"heater": injection("scalar", "specific", T="(20 0.01)")}},
    },
    "mean velocity": {"files": {"fvOptions": {"pump": PUMP}}, "shape": periodic},
    "total pressure": {
        "conditions": {"U": {"left": OPEN, "top": OPEN}, "p": {"left": total(2), "top": total(3)}}
    },
    "free stream": {
        "conditions": {
            "U": dict.fromkeys(("left", "right", "top"), STREAM),
            "p": dict.fromkeys(("left", "right", "top"), FAR),
        }
    },
    "flow rate": {"conditions": {"U": {"left": RATE}}, "convection": "upwind"},
    "rotating wall": {"conditions": {"U": {"top": WHEEL}}},
    "wedge": {"shape": wedge},
    "wedge with swirl": {
        "shape": wedge,
        "conditions": {"U": {"left": fixed("(1 0 0.8)"), "right": FREE}},
    },
    "relaxation": {"relaxation": 0.7},
}


@pytest.mark.parametrize("name", CASES)
def test_the_solvers_steps_leave_no_residual(tmp_path, each_openfoam, name):
    run = FoamCase(replace(CHANNEL, **CASES[name]).solve(tmp_path))
    # On a wedge v2412 has a viscous term that v1912 lacks (docs/openfoam.md).
    most = 0.16 if each_openfoam == "newer" and "wedge" in name else 0.003
    assert max(step_errors(run).values()) < most
    assert not [note for note in run.setup.notes if "left out" in note or "U on" in note]


@pytest.mark.parametrize(
    "name", ["porosity", "rotating frame", "total pressure", "free stream", "wedge with swirl"]
)
def test_without_the_source_or_the_variant_they_leave_one(tmp_path, name):
    run = FoamCase(replace(CHANNEL, **CASES[name]).solve(tmp_path))
    plain = replace(problem_of(run), sources=(), strengths=None, variants=None)
    assert step_errors(run, plain)["U"] > 0.03


def test_correctors_in_place_of_the_predictor_lag_behind(tmp_path):
    def without(case):
        edit(case / "system/fvSolution", "nCorrectors", "momentumPredictor no; nCorrectors")

    run = FoamCase(replace(CHANNEL, correctors=2, time_step=0.05).solve(tmp_path, without, nu=0.05))
    problem = problem_of(run)
    plain = replace(problem, schemes={"U": replace(problem.schemes["U"], sweeps=0)})
    assert step_errors(run)["U"] < 0.5 * step_errors(run, plain)["U"]


def test_an_adjusted_time_step(tmp_path, each_openfoam):
    def adjusted(case):
        edit(
            case / "system/controlDict",
            "runTimeModifiable",
            "adjustTimeStep yes; maxCo 0.2; runTimeModifiable",
        )

    run = FoamCase(replace(CHANNEL, steps=20).solve(tmp_path, adjusted))
    assert np.ptp(np.diff(run.times)) > 0.002
    assert step_errors(run)["U"] < 1e-5
