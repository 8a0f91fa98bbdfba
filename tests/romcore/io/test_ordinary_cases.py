"""Cases as people write and leave them: read rightly, or named in a note or a refusal."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from romcore.io.foam.case import FoamCase
from romcore.io.foam.writer import write_dictionary
from romcore.train.data.inspection import inspect
from rommodels.openfoam import run_program
from tests.channel import Channel
from tests.helpers import edit

CHANNEL = Channel(steps=30, save_every=3)
RAMP, FILE = "((0 (1 0 0)) (0.4 (2 0 0)))", '"$FOAM_CASE/constant/ramp"'


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return CHANNEL.solve(tmp_path_factory.mktemp("channel") / "case")


@pytest.fixture
def copy(plain, tmp_path):
    return shutil.copytree(plain, tmp_path / "case")


def inflow(case):
    """The solver's own word on the last mean speed, from its fluxes."""
    run = FoamCase(case)
    faces = np.arange(len(run.mesh.owner))[run.mesh.patch("left").faces]
    return -run.read("phi", slice(-1, None))[0, np.searchsorted(run.mesh.open_faces, faces)].sum()


def in_time(function, **more):
    return {"type": "uniformFixedValue", "uniformValue": function, **more}


WAVE = {"frequency": 0.7, "amplitude": 0.3, "scale": "(1 0 0)", "level": "(1 0 0)"}
INLETS = {
    "normal": {"type": "surfaceNormalFixedValue", "refValue": "uniform -1.5"},
    "flow rate": {
        "type": "flowRateInletVelocity",
        "volumetricFlowRate": "table ((0 1) (1 2))",
        "value": "uniform (1 0 0)",
    },
    "table": in_time(f"table {RAMP}"),
    "repeated table": in_time({"type": "tableFile", "file": FILE, "outOfBounds": "repeat"}),
    "table in a file": in_time({"type": "tableFile", "file": FILE}),
    "polynomial": in_time("polynomial (((1 0 0) (0 0 0)) ((2 0 0) (2 2 2)))"),
    "sine": in_time({"type": "sine", **WAVE}),
    "square": in_time({"type": "square", **WAVE, "frequency": 1.1}),
    "scaled ramp": in_time(
        {
            "type": "scale",
            "scale": {"type": "quadraticRamp", "start": 0, "duration": 0.8},
            "value": "(2 0 0)",
        }
    ),
    "mixed": {
        "type": "mixed",
        "refValue": "uniform (1.2 0 0)",
        "refGradient": "uniform (0 0 0)",
        "valueFraction": "uniform 1",
    },
}


@pytest.mark.parametrize("name", INLETS)
def test_an_inlet_is_what_the_solver_made_of_it(tmp_path, name):
    channel = replace(CHANNEL, conditions={"U": {"left": INLETS[name]}})
    case = channel.solve(tmp_path, lambda case: (case / "constant/ramp").write_text(RAMP))
    found = inspect(case)
    assert found["problems"] == []
    assert found["boundary"]["U"]["left"]["mean"] == pytest.approx([inflow(case), 0, 0], abs=2e-3)


@pytest.mark.parametrize(
    "text",
    [
        "nu 0.02 [m^2/s];",
        "nu [mm^2 s^-1] 20000;",
        "nu nu [0 2 -1 0 0 0 0] 0.02;",
        "nu 200 [cm^2/s];",
        "nu 0.5; #overwrite nu 0.02;",
        "nu 0.02; #default nu 0.5;",
        "nu 0.02; #inputMode protect\nnu 0.5;",
        "a { b { c 0.02; } } nu $a.b.c;",
        "a { b 0.02; } nu $!a/b;",
        "name water; water 0.02; nu ${${name}};",
        'speed 2; nu #calc "$speed * 1.0 / 100";',
        "speed 2; nu #eval{ sqrt(pow($speed, 2)) / 100 };",
        "kind oil;\n#ifeq $kind water\nnu 1e-6;\n#else\nnu 0.02;\n#endif",
        "thick yes;\n#if $thick\nnu 0.02;\n#else\nnu 1e-6;\n#endif",
    ],
)
def test_every_spelling_of_a_viscosity(copy, text):
    edit(copy / "constant/transportProperties", "nu 0.01;", text)
    assert inspect(copy)["viscosity"] == pytest.approx(0.02)


@pytest.mark.parametrize("value", ["uniform (100 0 0) [cm/s]", "uniform [cm/s] (100 0 0)"])
def test_units_on_a_boundary_value(tmp_path, value):
    CHANNEL.write(tmp_path, {"speed": 1.0})
    edit(tmp_path / "0/U", "value uniform (1.0 0 0)", f"value {value}")
    edit(tmp_path / "0/U", "[0 1 -1 0 0 0 0]", "[velocity]")
    assert inspect(tmp_path)["boundary"]["U"]["left"]["mean"] == pytest.approx([1, 0, 0])


@pytest.mark.parametrize(
    ("file", "entries", "word"),
    [
        (
            "constant/momentumTransport",
            {
                "simulationType": "laminar",
                "laminar": {"model": "generalisedNewtonian", "viscosityModel": "CrossPowerLaw"},
            },
            "CrossPowerLaw",
        ),
        ("constant/transportProperties", {"transportModel": "BirdCarreau", "nu": 1}, "BirdCarreau"),
        ("constant/fvOptions", {"push": {"type": "meanVelocityForce"}}, "fvOptions"),
        ("constant/fvModels", {"plate": {"type": "porosityForce"}}, "fvModels"),
        ("constant/MRFProperties", {"rotor": {"cellZone": "rotor", "omega": 3}}, "MRF"),
        ("constant/porosityProperties", {"plate": {"type": "DarcyForchheimer"}}, "porosity"),
        ("constant/transportProperties", {"nu": '#calc "system(1)"'}, "#calc"),
        ("constant/transportProperties", {"nu": "1 [furlong^2/s]"}, "furlong"),
    ],
)
def test_what_is_not_understood_is_named(copy, file, entries, word):
    write_dictionary(copy / file, entries)
    found = inspect(copy)
    assert word in " ".join(found["notes"] + found["problems"])


def test_an_adjusted_step_is_the_mean_one(tmp_path):
    def adjust(case):
        changes = (
            "adjustTimeStep yes; maxCo 0.2; writeControl adjustableRunTime; writeInterval 0.1;"
        )
        edit(case / "system/controlDict", "runTimeModifiable", f"deltaT 1e-4; {changes} runTimeMod")

    CHANNEL.solve(tmp_path, adjust)
    steps = (tmp_path / "log.pimpleFoam").read_text().count("\nTime = ")
    assert inspect(tmp_path)["time_step"] == pytest.approx(0.6 / steps)


def test_a_purged_run_starts_after_its_gap(copy):
    for name in ("0.06", "0.12", "0.18"):
        shutil.rmtree(copy / name)
    assert "0.24" in " ".join(inspect(copy)["notes"])


def test_times_that_lack_a_field_are_left_out(copy, plain):
    (copy / "0.03").mkdir()
    shutil.copy(copy / "0.06/U", copy / "0.03/U")
    assert inspect(copy)["times"] == inspect(plain)["times"]


def by_place(case):
    run = FoamCase(case)
    order = np.lexsort(run.mesh.geometry.cell_centres.round(6).T)
    return run.read("U", slice(None))[:, order]


def test_a_mesh_in_a_time_folder_is_the_one_that_counts(tmp_path, plain):
    def renumber(case):
        run_program(case, "renumberMesh")
        edit(case / "system/controlDict", "startFrom startTime", "startFrom latestTime")
        edit(case / "system/controlDict", "endTime 0.6", "endTime 0.62")

    found = by_place(CHANNEL.solve(tmp_path, renumber))
    assert found[-1] == pytest.approx(by_place(plain)[-1], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["plain", "collated", "ranks"])
def test_a_run_that_was_continued_in_parallel(copy, plain, layout, monkeypatch):
    for name in ("0.36", "0.42", "0.48", "0.54", "0.6"):
        shutil.rmtree(copy / name)
    edit(copy / "system/controlDict", "startFrom startTime", "startFrom latestTime")
    parts = {"numberOfSubdomains": 4, "method": "simple", "coeffs": {"n": (2, 2, 1)}}
    write_dictionary(copy / "system/decomposeParDict", parts)
    run_program(copy, "decomposePar", "-latestTime")
    if layout == "ranks":
        monkeypatch.setenv("FOAM_IORANKS", "(0 2)")
    for name in ("ALLOW_RUN_AS_ROOT", "ALLOW_RUN_AS_ROOT_CONFIRM"):
        monkeypatch.setenv(f"OMPI_{name}", "1")
    monkeypatch.setenv("PATH", "/usr/bin")  # OpenFOAM's own MPI
    handler = "uncollated" if layout == "plain" else "collated"
    solver = ["pimpleFoam", "-parallel", "-fileHandler", handler]
    run_program(copy, "mpirun", "--oversubscribe", "-np", "4", *solver)
    assert by_place(copy) == pytest.approx(by_place(plain), abs=1e-6)
