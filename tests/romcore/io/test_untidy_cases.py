"""Cases with leftovers, and openfoam.org's forms: what the solver wrote is believed."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest

from romcore.io.foam.case import FoamCase
from romcore.io.foam.functions import read_function
from romcore.io.foam.parser import FoamFile
from romcore.io.foam.writer import write_dictionary
from romcore.train.data.inspection import inspect
from rommodels.openfoam import run_program
from tests.channel import Channel
from tests.helpers import edit

CHANNEL = Channel(steps=20, save_every=4)
STEADY = Channel("simpleFoam", steps=1000, save_every=1000)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return CHANNEL.solve(tmp_path_factory.mktemp("channel") / "case")


@pytest.fixture
def copy(plain, tmp_path):
    return shutil.copytree(plain, tmp_path / "case")


def seen(case):
    found = inspect(case)
    assert found["problems"] == []
    return found | {
        "notes": " ".join(found["notes"]),
        "inlet": found["boundary"]["U"]["left"]["mean"][0],
    }


def undated(case):
    """As a checkout or a copy leaves it."""
    for path in case.rglob("*"):
        os.utime(path, (1e9, 1e9))


@pytest.mark.parametrize("evidence", ["all", "no dates", "no log"])
def test_a_shorter_run_over_a_longer_one(tmp_path, evidence):
    replace(CHANNEL, steps=32).solve(tmp_path, speed=1.4)
    CHANNEL.solve(tmp_path, speed=0.6)
    {"no dates": undated, "no log": lambda case: (case / "log.pimpleFoam").unlink()}.get(
        evidence, str
    )(tmp_path)
    found = seen(tmp_path)
    assert (found["times"][-1], found["inlet"]) == pytest.approx((0.4, 0.6))
    assert "0.48 to 0.64, are of an earlier run" in found["notes"]


def test_a_run_over_one_that_saved_other_times(tmp_path):
    replace(CHANNEL, save_every=3).solve(tmp_path, speed=1.4)
    CHANNEL.solve(tmp_path, speed=0.6)
    assert seen(tmp_path)["times"] == pytest.approx(0.08 * np.arange(6))


@pytest.mark.parametrize("changed", [{"speed": 1.5}, {"nu": 0.05}])
def test_a_steady_run_that_converges_sooner_than_the_one_before(tmp_path, changed):
    def controlled(tolerance):
        control = f'residualControl {{ "(p|U)" {tolerance}; }} pRefCell'
        return lambda case: edit(case / "system/fvSolution", "pRefCell", control)

    first = FoamCase(STEADY.solve(tmp_path, controlled(1e-8))).times[-1]
    found = seen(STEADY.solve(tmp_path, controlled(1e-4), **changed))
    assert found["times"][-1] < first
    assert found["inlet"] == pytest.approx(changed.get("speed", 1))
    assert f"{first:g}, are of an earlier run" in found["notes"]


def test_a_run_that_was_continued_with_no_log_is_kept(copy):
    log = (copy / "log.pimpleFoam").read_text()
    edit(copy / "system/controlDict", "startFrom startTime", "startFrom latestTime")
    edit(copy / "system/controlDict", "endTime 0.4", "endTime 0.8")
    run_program(copy, "pimpleFoam")
    (copy / "log.pimpleFoam").write_text(log)
    found = seen(copy)
    assert found["times"][-1] == pytest.approx(0.8)
    assert "taken as the same run, continued" in found["notes"]


GAS = {"thermoType": {"equationOfState": "perfectGas"}}


@pytest.mark.parametrize(
    ("name", "entries"),
    [
        ("physicalProperties", {"viscosityModel": "constant", "nu": 1e-5}),
        ("thermophysicalProperties", GAS),
        ("dynamicMeshDict.orig", {"dynamicFvMesh": "dynamicMotionSolverFvMesh"}),
        ("momentumTransport", {"simulationType": "LES", "LES": {"model": "Smagorinsky"}}),
        (
            "fvOptions.orig",
            {"pump": {"type": "meanVelocityForce", "selectionMode": "all", "Ubar": "(1 0 0)"}},
        ),
    ],
)
def test_a_file_that_the_solver_never_opened_changes_nothing(plain, copy, name, entries):
    write_dictionary(copy / "constant" / name, entries)
    own, usual = (FoamCase(case).setup.model_dump(exclude={"notes"}) for case in (copy, plain))
    assert own == usual


def as_foundation(case, release=12):
    for path in case.glob("0.*/U"):
        banner = f"/* OpenFOAM Website:  https://openfoam.org Version:  {release} */\n"
        path.write_bytes(
            banner.encode() + b"FoamFile" + path.read_bytes().partition(b"FoamFile")[2]
        )


def test_openfoam_org_reads_the_other_file_and_takes_orig(copy):
    as_foundation(copy)
    write_dictionary(
        copy / "constant/physicalProperties", {"viscosityModel": "constant", "nu": 0.3}
    )
    found = seen(copy)
    assert found["viscosity"] == 0.3
    assert "ignores transportProperties" in found["notes"]
    write_dictionary(copy / "constant/dynamicMeshDict.orig", {"mover": {"type": "motionSolver"}})
    assert "the mesh moves" in inspect(copy)["problems"][0]


@pytest.mark.parametrize("has_log", [True, False])
@pytest.mark.parametrize("entry", ["application simpleFoam;", ""])
def test_application_is_wrong_or_missing(copy, entry, has_log):
    edit(copy / "system/controlDict", "application pimpleFoam;", entry)
    if not has_log:
        (copy / "log.pimpleFoam").unlink()
    found = seen(copy)
    assert (found["setup"]["solver"], found["setup"]["steady"]) == ("pimpleFoam", False)
    assert ("application" in found["notes"]) == bool(entry or not has_log)


@pytest.mark.parametrize("kept", ["0.orig", "0"])
def test_the_start_is_the_processors(copy, kept):
    split = {"numberOfSubdomains": 2, "method": "simple", "coeffs": {"n": "(2 1 1)"}}
    write_dictionary(copy / "system/decomposeParDict", split)
    run_program(copy, "decomposePar", "-time", "0:")
    for folder in copy.glob("0.*"):
        shutil.rmtree(folder)
    edit(copy / "0/U", "internalField uniform (1.0 0 0)", "internalField uniform (7 0 0)")
    (copy / "0").rename(copy / kept)
    assert FoamCase(copy).read("U", slice(1))[0, :, 0] == pytest.approx(1)


def test_a_condition_is_checked_against_the_value_that_was_written(tmp_path):
    axes = "{ origin (0 0 0); e1 (1 0 0); e2 (0 1 0); }"
    inlet = {
        "type": "uniformFixedValue",
        "uniformValue": {
            "type": "uniformValue",
            "uniformValue": "table ((0 (1 0 0)) (1 (2 0 0)))",
            "coordinateSystem": axes,
            "scale2": "polynomial (((4 4 4) (1 1 1)) ((-4 -4 -4) (2 2 2)))",
        },
        "value": "uniform (1 0 0)",
    }
    run = FoamCase(replace(CHANNEL, conditions={"U": {"left": inlet}}).solve(tmp_path))
    faces = np.arange(len(run.mesh.owner))[run.mesh.patch("left").faces]
    flux = run.read("phi", slice(-1, None))[0, np.searchsorted(run.mesh.open_faces, faces)]
    assert np.ptp(flux) > 0.05
    assert run.conditions["U"]["left"].at(0.4)[:, 0] == pytest.approx(-6 * flux, rel=1e-4)
    assert any(note.startswith("U on left") for note in run.setup.notes)


def test_a_profile_that_only_the_written_value_shows(copy):
    profile = " ".join(f"({own} 0 0)" for own in range(6))
    function = "type uniformFixedValue; uniformValue table ((0 (1 0 0)) (0.4 (2 0 0)));"
    entry = f"left {{ {function} value nonuniform 6({profile}); }} }}"
    header = "FoamFile { format ascii; class volVectorField; } internalField uniform (1 0 0);"
    (copy / "0.4/U").write_text(f'{header} boundaryField {{ ".*" {{ type zeroGradient; }} {entry}')
    assert FoamCase(copy).conditions["U"]["left"].at(0.0)[:, 0] == pytest.approx(np.arange(6) / 2)


@pytest.mark.parametrize(
    ("text", "times", "values"),
    [
        ("type square; frequency 1; amplitude 1; level 0; start 1;", [0.2, 0.7, 1.2], [1, -1, 1]),
        ("type square; frequency 1; amplitude 1; level 0; scale 1; t0 1;", [0.7, 1.7], [1, -1]),
        ("type shift; start 2; value table ((0 0) (1 4));", [1, 2.5], [0, 2]),
        ("type repeat; period 2; start 1; value table ((0 0) (2 4));", [0.5, 3.5], [3, 1]),
        ("type exponentialSqrRamp; start 0; duration 2;", [1, 3], [0.165296, 1]),
    ],
)
def test_functions_of_time_of_both_lines(tmp_path, text, times, values):
    entries = FoamFile(tmp_path / "f", f"f {{ {text} }}".encode()).dictionary()
    found = read_function(entries, "f", tmp_path).at(np.array(times))
    assert found.ravel() == pytest.approx(values, abs=1e-6)


def test_a_scalars_function_with_arguments_and_a_zone_with_no_flips(tmp_path):
    case = replace(CHANNEL, dye=True).solve(tmp_path)
    control = (case / "system/controlDict").read_text().partition("functions")[0]
    call = "functions { #includeFunc scalarTransport(dye, diffusivity=constant, D=0.01)\n }"
    (case / "system/controlDict").write_text(control + call)
    zone = "1 ( cut { type faceZone; faceLabels List<label> 2(3 5); } )"
    (case / "constant/polyMesh/faceZones").write_text(zone)
    run = FoamCase(case)
    assert (run.setup.fluid["dye.diffusivity"], "dye" in run.setup.schemes) == (0.01, True)
    assert run.originals.zones["faceZones"]["cut"].tolist() == [4, 6]


def test_only_an_mrf_no_slip_wall_turns(copy):
    frame = {"cellZone": "block", "origin": "(1 0.3 0)", "axis": "(0 0 1)", "omega": 2}
    write_dictionary(copy / "constant/MRFProperties", {"rotor": frame})
    walls = '".*" { type noSlip; } bottom { type MRFnoSlip; }'
    header = "FoamFile { format ascii; class volVectorField; } internalField uniform (1 0 0);"
    (copy / "0.4/U").write_text(f"{header} boundaryField {{ {walls} }}")
    assert FoamCase(copy).conditions["U"]["bottom"].value[6, 0] == pytest.approx(0.6)


def test_a_boussinesq_fluid_of_openfoam_org_is_read_per_unit_density(tmp_path):
    case = replace(CHANNEL, solver="buoyantBoussinesqPimpleFoam").solve(tmp_path)
    before = FoamCase(case).read("p", slice(-1, None))
    (case / "constant/transportProperties").unlink()
    edit(case / "system/controlDict", "application", "solver fluid; application")
    mixture = {
        "equationOfState": {"rho0": 2, "T0": 300, "beta": 0.003},
        "transport": {"mu": 0.02, "Pr": 0.5},
    }
    thermo = {"thermoType": {"equationOfState": "Boussinesq"}, "mixture": mixture}
    write_dictionary(case / "constant/physicalProperties", thermo)
    found = seen(case)
    assert (found["viscosity"], found["setup"]["fluid"]["T.diffusivity"]) == (0.01, 0.02)
    assert FoamCase(case).read("p", slice(-1, None)) == pytest.approx(before / 2)
    assert "p is divided by rho0, 2" in found["notes"]
