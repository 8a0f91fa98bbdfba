"""Setting parameters in a copy of a case, and what runs it."""

import gzip
import shutil

import numpy as np
import pytest

from romcore import InputError
from romcore.design.base_case import BaseCase
from romcore.design.commands import find_commands, meshing
from romcore.design.controls import saves, set_controls
from romcore.design.launching import Local
from romcore.design.running import Order, make_runs
from romcore.design.space import Space
from romcore.io.foam.editing import EditedFile
from romcore.io.foam.parser import read_dictionary
from romcore.io.inputs.design import Design, Parameter
from romcore.io.inputs.schemas import parse
from romcore.io.snapshots.file import SnapshotFile
from romcore.progress import silent
from rommodels.openfoam import run_program
from rommodels.wake.case import Wake
from tests.helpers import edit, tutorial

RAMP = {"times": [0.0, 0.01, 0.02], "values": [1.0, 3.0, 2.0]}
LID = {"range": [1, 3], "patch": "movingWall", "field": "U"}
TEXT = """// kept
a   1; // too
b { c [0 2 -1 0 0 0 0] 2; "d.*" { e 3; } }
#include "more"
f $a;
"""


def base_case(path, **parameters):
    design = parse(Design, {"case": str(path), "parameters": parameters})
    return BaseCase(path, design, path.with_name("meshed"), ())


def prepared(base, **values):
    base.copy(copy := base.path.with_name("copy"))
    return copy, base.set_up(copy, values, base.own_mesh)


def solved(base, **values):
    order = Order(base.path.with_name("run.h5"), values)
    assert [failure for _, failure in make_runs([order], base, Local(), silent, "")] == [""]
    return SnapshotFile(order.target)


@pytest.fixture
def lid(tmp_path):
    case = tutorial("incompressible/icoFoam/cavity/cavity", tmp_path / "base")
    edit(case / "system/controlDict", "endTime         0.5", "endTime 0.02")
    run_program(case, "blockMesh")
    return case


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a", "a   1;", "a   7;"),
        ("b/c", "c [0 2 -1 0 0 0 0] 2;", "c 7;"),
        ("b/x", "} }", "}     x 7;\n}"),
        ("g/h", "f $a;\n", "f $a;\n\ng { h 7; }\n"),
    ],
)
def test_an_edit_leaves_every_other_byte(tmp_path, name, old, new):
    (tmp_path / "more").write_text("g { h 4; i 5; }")
    (tmp_path / "dict").write_text(TEXT)
    file = EditedFile(tmp_path / "dict", tmp_path)
    file.set(name, "7")
    file.save()
    assert (tmp_path / "dict").read_text() == TEXT.replace(old, new)
    assert read_dictionary(tmp_path / "dict").macro(name) == [7]
    assert read_dictionary(tmp_path / "dict").macro("g/i") == [5]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "gzip"])
def test_a_file_in_another_encoding_gets_the_same_value(lid, encoding):
    path = lid / "constant/transportProperties"
    text = "// für Öl\r\nnu nu [0 2 -1 0 0 0 0] 0.01;\r\n"
    path.write_bytes(gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding))
    path.rename(path.with_suffix(".gz" * (encoding == "gzip")))
    base = base_case(
        lid, nu={"range": [1, 3], "file": "constant/transportProperties", "entry": "nu"}
    )
    found = (prepared(base, nu=2.5)[0] / "constant/transportProperties").read_bytes()
    assert found.endswith(b"\r\nnu nu [0 2 -1 0 0 0 0] 2.5;\r\n")


def test_a_file_that_the_fields_include_shapes_no_mesh(lid):
    places = {"speed": "0.orig/include/initialConditions", "size": "0/polyMesh/points"}
    given = {name: {"range": [1, 3], "file": own, "entry": name} for name, own in places.items()}
    assert base_case(lid, **given).shaping == ["size"]


def test_a_value_is_arithmetic_on_all_parameters_and_a_table_under_a_schedule(lid):
    value = "uniform ({speed * cos(degToRad(angle))} 0 0)"
    entry = {"file": "0/U", "entry": "boundaryField/movingWall/value", "value": value}
    base = base_case(lid, speed={"range": [1, 3], **entry}, angle={"range": [0, 90]})
    assert base.shaping == []
    copy = prepared(base, speed=3.0, angle=60.0)[0]
    assert read_dictionary(copy / "0/U").macro("boundaryField/movingWall/value")[1] == [1.5, 0, 0]
    shutil.rmtree(copy)
    table = read_dictionary(prepared(base, speed=RAMP, angle=60.0)[0] / "0/U")
    assert table.macro("boundaryField/movingWall/value")[1][1] == [0.01, [1.5, 0, 0]]


def test_a_patch_under_a_pattern_gets_an_entry_of_its_own(lid, each_openfoam):
    text = (lid / "0/U").read_text().partition("boundaryField")[0]
    walls = '".*Wall.*" { type fixedValue; value $lid; } frontAndBack { type empty; }'
    (lid / "0/U").write_text(f"{text}\nlid uniform (0 0 -4);\nboundaryField {{ {walls} }}")
    (lid / "0").rename(lid / "0.orig")
    base = base_case(lid, speed=LID)
    assert "was $lid" in prepared(base, speed=2.0)[1][-1]
    found = solved(base, speed=2.0).conditions["U"]
    assert found["movingWall"].value[0].tolist() == [0, 0, -2]
    assert found["fixedWalls"].value[0].tolist() == [0, 0, -4]


@pytest.mark.slow
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("speed", [2.0, RAMP])
def test_the_solver_gets_a_profile_with_the_mean_that_is_asked_for(
    tmp_path, each_openfoam, speed, binary
):
    Wake(side=4, steps=20, save_every=5).write(case := tmp_path / "base", {"speed": 0.5}, tmp_path)
    if binary:
        run_program(case, "foamFormatConvert")
    run = solved(base_case(case, speed=LID | {"patch": "inlet"}), speed=speed)
    areas = -run.mesh.geometry.face_areas[run.mesh.patch("inlet").faces, 0]
    inflow = run.conditions["U"]["inlet"].at(0.015)[:, 0]
    assert inflow @ areas / areas.sum() == pytest.approx(2.5 if speed is RAMP else 2)
    assert inflow.max() > 3 * inflow.min()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "inward"),
    [
        ("type fixedValue; value uniform (4 0 0)", 1.0),
        ("type uniformFixedValue; uniformValue constant (4 0 0)", 1.0),
        ("type surfaceNormalFixedValue; refValue uniform -4", 1.0),
        ("type flowRateInletVelocity; volumetricFlowRate 4; value uniform (0 0 0)", 1 / 0.41),
    ],
)
def test_each_kind_of_inlet_follows_a_schedule(tmp_path, each_openfoam, condition, inward):
    Wake(side=4, steps=20, save_every=5).write(case := tmp_path / "base", {"speed": 1}, tmp_path)
    file = EditedFile(case / "0/U", case)
    file.set("boundaryField/inlet", f"{{ {condition}; }}")
    file.save()
    run = solved(base_case(case, speed=LID | {"patch": "inlet"}), speed=RAMP)
    faces = np.isin(
        run.mesh.open_faces, np.arange(len(run.mesh.owner))[run.mesh.patch("inlet").faces]
    )
    flow = -run.read("phi", slice(1, None))[:, faces].sum(axis=1) / 0.41
    assert flow == pytest.approx(inward * np.interp(run.times[1:], *RAMP.values()), rel=1e-5)


@pytest.mark.parametrize(
    ("parameter", "words"),
    [
        (LID | {"patch": "movingwall"}, "did you mean 'movingWall'"),
        (LID | {"patch": "fixedWalls"}, "of type noSlip, with no constant value"),
        (LID | {"field": "T"}, "has no file 0/T"),
        ({"file": "constant/transportProperties", "entry": "mu"}, "unknown entry 'mu'"),
        ({"file": "../base/0/U", "entry": "a"}, "outside the case"),
        ({"file": "0/U", "entry": "internalField"}, "give its form"),
        ({"file": "0/U", "entry": "internalField", "value": "{y}"}, "not plain arithmetic"),
        ({"file": "0/U", "entry": "internalField", "value": "{open('x')}"}, "not plain"),
    ],
)
def test_a_parameter_that_cannot_be_set_is_named(lid, parameter, words):
    with pytest.raises(InputError, match=f"design.parameters.x: .*{words}"):
        prepared(base_case(lid, x={"range": [1, 2]} | parameter), x=1.0)


@pytest.mark.parametrize(
    ("entries", "period", "count"),
    [
        ("endTime 1; deltaT 0.001; writeControl timeStep; writeInterval 500;", np.inf, 100),
        ("endTime 1; deltaT 0.001; writeControl runTime; writeInterval 0.0125;", np.inf, 80),
        ("endTime 1; deltaT 0.001; writeControl runTime; writeInterval 0.0125;", 0.05, 250),
        ("endTime 1; deltaT 0.1; writeControl clockTime; writeInterval 60;", np.inf, 10),
        ("endTime 3; deltaT 1; adjustTimeStep on; writeControl timeStep;", np.inf, 100),
    ],
)
def test_a_case_saves_evenly_and_often_enough(lid, entries, period, count):
    (lid / "system/controlDict").write_text(f"{entries} purgeWrite 2; writeCompression on;")
    changes, control = set_controls(lid, 0.0, period), read_dictionary(lid / "system/controlDict")
    assert saves(control, 0.0) == pytest.approx(count)
    assert {
        "purgeWrite": "0",
        "writeFormat": "binary",
        "writeCompression": "off",
    }.items() <= changes.items()
    assert set_controls(lid, 0.0, period) == {}


@pytest.mark.parametrize(
    ("script", "programs", "shared"),
    [
        (
            "runApplication blockMesh # mesh\nrunApplication $(getApplication)",
            "blockMesh icoFoam",
            1,
        ),
        (
            "runApplication -s 1 topoSet\nrestore0Dir\nrunApplication icoFoam",
            "topoSet rm cp icoFoam",
            1,
        ),
        ("runApplication blockMesh\nsed -i s/a/b/ 0/U\nrunApplication icoFoam", "Allrun", 0),
        ("runApplication blockMesh -dict $x", "Allrun", 0),
    ],
)
def test_a_plain_allrun_is_taken_step_by_step(lid, script, programs, shared):
    head = '#!/bin/sh\ncd "${0%/*}" || exit  # here\n. ${WM_PROJECT_DIR:?}/bin/tools/RunFunctions\n'
    (lid / "Allrun").write_text(head + script)
    commands, _ = find_commands(lid, parse(Design, {"case": "", "parameters": {"x": LID}}))
    assert " ".join(own.program for own in commands) == programs
    assert len(meshing(commands)) == shared


def test_a_copy_has_no_results_and_no_links(lid, tmp_path):
    edit(lid / "system/controlDict", "writeInterval   20", "writeInterval 2")
    run_program(lid, "icoFoam")
    (lid / "0/U").rename(tmp_path / "U")
    (lid / "0/U").symlink_to(tmp_path / "U")
    before = (tmp_path / "U").read_bytes()
    copy = prepared(base_case(lid, speed=LID), speed=3.0)[0]
    assert sorted(own.name for own in copy.iterdir()) == ["0", "constant", "system"]
    assert (tmp_path / "U").read_bytes() == before != (copy / "0/U").read_bytes()


@pytest.mark.parametrize("seed", range(20))
def test_histories_keep_to_their_range_and_pace(seed):
    random = np.random.default_rng(seed)
    low, period = random.uniform(0.1, 5), 10 ** random.uniform(-1.5, 0.7)
    space = Space({"u": Parameter(range=(low, low + 2), shortest_period=period)}, 3.0, 7.0)
    for sines in (True, False):
        times, values = map(np.array, space.history([0.5], sines, random)["u"].values())
        assert (times[0], times[-1]) == (3, 7)
        assert (np.diff(times) > 0).all()
        assert low <= values.min() <= values.max() <= low + 2
        assert np.abs(np.diff(values) / np.diff(times)).max() < 2 * 2 * np.pi / min(period, 4)


def test_sums_of_sines_reach_the_shortest_period():
    space = Space({"u": Parameter(range=(0, 1), shortest_period=1 / 16)})
    drawn = (
        space.history([0], True, np.random.default_rng(n))["u"]["values"][:-1] for n in range(20)
    )
    power = np.mean(
        [np.abs(np.fft.rfft(np.hanning(192) * (own - np.mean(own)))) ** 2 for own in drawn], 0
    )
    assert power[12:18].sum() > 0.03 * power.sum() > 30 * power[20:].sum()


def test_the_first_design_is_balanced_and_counts_the_runs_that_exist():
    space = Space({name: Parameter(range=(0, 1)) for name in "abcd"})
    runs = np.array([list(own.values()) for own in space.initial([space.first()], 40)])
    corners = 2 * runs[:8] - 1
    assert corners.T @ corners == pytest.approx(8 * np.eye(4))
    assert len(runs) == 12
    assert space.corners()[0] not in space.initial(space.corners()[:1], 40)
    assert len(space.initial([space.first()], 5)) == 4
