"""The OpenFOAM reader, on what OpenFOAM writes and what people type."""

import gzip
import re
import shutil
import tracemalloc
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np
import pytest

from romcore.errors import FormatError
from romcore.io.foam import sharing
from romcore.io.foam.case import FoamCase
from romcore.io.foam.parser import FoamFile
from romcore.io.foam.writer import nonuniform, write_dictionary, write_polymesh
from romcore.io.snapshots.summary import summarise_run
from romcore.kernels import blocks
from rommodels.openfoam import run_program
from tests.helpers import box, edit, periodic, tutorial


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The cavity, written in ASCII with every digit."""
    case = tutorial(
        "incompressible/icoFoam/cavity/cavity", tmp_path_factory.mktemp("foam") / "plain"
    )
    edit(case / "system/controlDict", "writePrecision  6", "writePrecision 17")
    edit(case / "system/controlDict", "endTime         0.5", "endTime 0.2")
    edit(case / "system/blockMeshDict", "(20 20 1)", "(6 5 1)")
    run_program(case, "blockMesh")
    run_program(case, "icoFoam")
    return FoamCase(case)


@pytest.fixture
def copy(plain, tmp_path):
    return Path(shutil.copytree(plain.path, tmp_path / "case"))


def assert_same(case, plain, tolerance=1e-14):
    found = FoamCase(case)
    assert plain.mesh.topology_difference(found.mesh) is None
    assert found.mesh.points == pytest.approx(plain.mesh.points, abs=tolerance)
    assert found.times.tolist() == plain.times.tolist() == [0, 0.1, 0.2]
    assert found.setup == plain.setup
    for field in ("U", "p"):
        assert found.read(field, slice(None)) == pytest.approx(
            plain.read(field, slice(None)), abs=tolerance
        )
        for patch, condition in plain.conditions[field].items():
            assert found.conditions[field][patch].kind == condition.kind
            assert np.array_equal(found.conditions[field][patch].value, condition.value)


def to_binary(case):
    edit(case / "system/controlDict", "writeFormat     ascii", "writeFormat binary")
    run_program(case, "foamFormatConvert")


def test_the_plain_case_is_what_the_tutorial_says(plain):
    assert (plain.mesh.n_cells, plain.fields, plain.setup.fluid) == (
        30,
        ("U", "p"),
        {"viscosity": 0.01},
    )
    assert plain.mesh.geometry.volumes.sum() == pytest.approx(1e-4)
    assert plain.conditions["U"]["movingWall"].value.tolist() == [[1, 0, 0]] * 6
    first = re.search(r"\(\n\((.*)\)", (plain.path / "0.2/U").read_text())[1]
    assert plain.read("U", slice(2, 3))[0, 0].tolist() == [float(x) for x in first.split()]


def test_binary(copy, plain):
    to_binary(copy)
    assert b"faceCompactList" in (copy / "constant/polyMesh/faces").read_bytes()
    assert_same(copy, plain)


@pytest.mark.parametrize(
    ("order", "label", "scalar"), [("LSB", 64, 64), ("LSB", 32, 32), ("MSB", 64, 32)]
)
def test_widths_come_from_the_header(copy, plain, order, label, scalar):
    def write(name, foam_class, *lists, before=b"", after=b""):
        arch = f"{order};label={label};scalar={scalar}"
        head = f'FoamFile {{ format binary; class {foam_class}; arch "{arch}"; }}'
        end = "<" if order == "LSB" else ">"
        typed = [
            a.astype(f"{end}f{scalar // 8}" if a.dtype.kind == "f" else f"{end}i{label // 8}")
            for a in lists
        ]
        (copy / name).write_bytes(
            head.encode()
            + before
            + b"".join(b"\n%d\n(%s)" % (len(a), a.tobytes()) for a in typed)
            + after
        )

    mesh = plain.mesh
    write("constant/polyMesh/points", "vectorField", mesh.points)
    write("constant/polyMesh/faces", "faceCompactList", mesh.face_offsets, mesh.face_points)
    write("constant/polyMesh/owner", "labelList", mesh.owner)
    padded = np.append(mesh.neighbour, [-1] * (len(mesh.owner) - len(mesh.neighbour)))
    write("constant/polyMesh/neighbour", "labelList", padded)
    values = plain.read("U", slice(1, 2))[0]
    write(
        "0.1/U",
        "volVectorField",
        values,
        before=b"internalField nonuniform List<vector>",
        after=b"; boundaryField {}",
    )
    assert_same(copy, plain, 1e-7)


@pytest.mark.parametrize("form", ["gzip", "crlf", "one line", "comments", "strays"])
def test_other_forms_of_the_same_text(copy, plain, form):
    for path in [p for p in copy.rglob("*") if p.is_file() and p.parent != copy]:
        data = path.read_bytes()
        if form == "gzip":
            path.with_name(path.name + ".gz").write_bytes(gzip.compress(data))
            path.unlink()
        elif form == "crlf":
            path.write_bytes(b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n"))
        elif form == "one line":
            path.write_bytes(re.sub(rb"//.*|\n", b" ", data))
        elif form == "comments":
            path.write_bytes(data.replace(b"\n(\n", b" // a (note\n( /* 1; 2 */\n"))
    if form == "strays":
        (copy / "0").rename(copy / "0.orig")
        (copy / "0.1").rename(copy / "1e-01")
        for name in ("postProcessing", "0.3", "nan", "1_0"):
            (copy / name).mkdir()
        (copy / "0.4").write_text("notes")
    assert_same(copy, plain)


@pytest.mark.parametrize("handler", ["uncollated", "collated"])
@pytest.mark.parametrize("binary", [False, True])
def test_decomposed_cases_need_no_reconstruction(copy, plain, handler, binary):
    if binary:
        to_binary(copy)
    parts = {"numberOfSubdomains": 4, "method": "simple", "coeffs": {"n": (2, 2, 1)}}
    write_dictionary(copy / "system/decomposeParDict", parts)
    run_program(copy, "decomposePar", "-time", "0:", "-fileHandler", handler)
    for name in ("constant/polyMesh", "0", "0.1", "0.2"):
        shutil.rmtree(copy / name)
    assert (copy / ("processors4" if handler == "collated" else "processor3")).is_dir()
    assert_same(copy, plain)
    first, second = (
        FoamCase(copy),
        FoamCase(shutil.copytree(copy, copy.with_name("b"), symlinks=True)),
    )
    assert first.mesh is second.mesh


def decomposed(case):
    parts = {"numberOfSubdomains": 3, "method": "simple", "coeffs": {"n": (3, 1, 1)}}
    write_dictionary(case / "system/decomposeParDict", parts)
    run_program(case, "decomposePar", "-time", "0:")
    for name in ("constant/polyMesh", "0", "0.1", "0.2"):
        shutil.rmtree(case / name)
    return case


def test_a_decomposed_mesh_is_joined_in_files(copy, plain, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "HELD_BYTES", 10)
    monkeypatch.setattr(sharing, "_alive", WeakValueDictionary())
    with blocks.spilling(tmp_path / "work"):
        case = FoamCase(decomposed(copy))
        assert isinstance(case.mesh.face_points.base, np.memmap)
        assert_same(copy, plain)


@pytest.mark.parametrize("label", ["1", "-1", "999999999999"])
def test_processors_whose_cells_leave_a_gap_are_refused(copy, label):
    edit(decomposed(copy) / "processor0/constant/polyMesh/cellProcAddressing", "(0 ", f"({label} ")
    with pytest.raises(FormatError, match="cells do not add up to one mesh"):
        FoamCase(copy)


def test_macros_includes_patterns_and_groups(copy, plain):
    (copy / "system/flow").write_text(
        "speed 1; lid { velocity ($speed 0 0); } still { type noSlip; }"
    )
    values = re.search(r"internalField.*?;", (copy / "0.2/U").read_text(), re.DOTALL)[0]
    (copy / "0.2/U").write_text(
        f"""#include "<system>/flow"
        #includeIfPresent "nothing"
        unused #calc "system(\\"touch ran\\")";
        {values}
        boundaryField {{
            #includeEtc "caseDicts/setConstraintTypes"
            ".*" {{ type slip; }}
            wall {{ $still; }}
            movingWall {{ type fixedValue; value nonuniform List<vector> 6{{(9 9 9)}}; }}
            movingWall {{ value uniform ${{:lid.velocity}}; }}
        }}"""
    )
    edit(copy / "0.2/p", "    movingWall", '    "(moving|other)W.*"')
    assert_same(copy, plain)


def test_openfoam_org_dictionaries(copy, plain):
    (copy / "constant/transportProperties").unlink()
    (copy / "constant/physicalProperties").write_text(
        "viscosityModel constant; nu [0 2 -1 0 0 0 0] 0.01;"
    )
    (copy / "constant/momentumTransport").write_text("simulationType laminar;")
    edit(
        copy / "system/controlDict",
        "application     icoFoam",
        "application foamRun; solver icoFoam",
    )
    assert_same(copy, plain)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3{1.5}", [1.5] * 3),
        ("0()", []),
        ("0", []),
        ("(1 2e0 -.5)", [1, 2, -0.5]),
        ("2\n(\n1 /* ) */ 2\n)", [1, 2]),
    ],
)
def test_lists(text, expected):
    entries = FoamFile(Path("f"), f"x nonuniform List<scalar> {text};".encode()).dictionary()
    assert entries.values("x")[-1].tolist() == expected


def test_gas_properties_in_si_units(tmp_path):
    case = tutorial("compressible/rhoCentralFoam/shockTube", tmp_path / "case")
    run_program(case, "blockMesh")
    setup = FoamCase(case).setup
    assert setup.fluid["gas_constant"] == pytest.approx(287.1, abs=0.05)
    assert (setup.fluid["heat_capacity"], setup.limiter, setup.theta) == (1004.5, "vanLeer", 0)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("0.2/U", "noSlip", "myWall", r"0.2/U: patch 'fixedWalls' has boundary type 'myWall'"),
        ("0.2/U", "uniform (1 0 0)", '#calc "f(1)"', r"0.2/U: .*movingWall.*#calc.*never runs"),
        ("0.2/U", "uniform (1 0 0)", "$speed", r"uses \$speed, which is not defined"),
        ("0.2/p", "\n30\n", "\n31\n", r"0.2/p, line \d+: expected a list of 31 scalars, found 30"),
    ],
)
def test_what_cannot_be_read_is_named(copy, file, old, new, message):
    edit(copy / file, old, new)
    assert re.search(message, summarise_run(FoamCase(copy))["problems"][0])


@pytest.mark.parametrize("binary", [False, True])
def test_a_truncated_field_is_named(copy, binary):
    if binary:
        to_binary(copy)
    data = (copy / "0.1/U").read_bytes()
    (copy / "0.1/U").write_bytes(data[: data.index(b"List<vector>") + 200])
    with pytest.raises(FormatError, match=r"0.1/U, line \d+: the file is truncated"):
        FoamCase(copy).read("U", slice(None))


def test_macros_of_macros_and_files_that_include_themselves_are_refused(tmp_path):
    doubling = "a0 (1 1);" + "".join(f"a{n + 1} ($a{n} $a{n});" for n in range(40))
    (tmp_path / "loop").write_text('#include "loop"')
    for text in (doubling, '#include "loop"', "a " + "(" * 5000):
        with pytest.raises(FormatError, match=r"expand to over|nested more"):
            FoamFile(tmp_path / "file", text.encode()).dictionary()


@pytest.mark.parametrize("binary", [False, True])
def test_fuzzed_files_give_a_result_or_a_located_error(copy, binary):
    if binary:
        to_binary(copy)
    names = [
        "0.2/U",
        "0.2/p",
        "system/controlDict",
        "system/fvSchemes",
        "constant/transportProperties",
    ]
    names += [
        f"constant/polyMesh/{n}" for n in ("points", "faces", "owner", "neighbour", "boundary")
    ]
    junk = [
        b"(",
        b")",
        b"{",
        b"}",
        b";",
        b'"',
        b"/*",
        b"$",
        b"#",
        b"-1",
        b"nan",
        b"\xff",
        b"",
        b"1e999",
    ]
    junk += [b" 99999999999 ", b" 9999999999{1} ", b"List<vector>", b" 0 "]
    random, refused = np.random.default_rng(5), 0
    short = summarise_run(FoamCase(copy))["problems"]  # too few times to train on
    tracemalloc.start()
    for _ in range(150):
        path = copy / random.choice(names)
        data = path.read_bytes()
        at = random.integers(data.index(b"FoamFile"), len(data))
        path.write_bytes(
            data[:at]
            + junk[random.integers(len(junk))]
            + data[at + random.choice([0, 1, 5, 10**6]) :]
        )
        try:
            problems = summarise_run(FoamCase(copy))["problems"]
        except FormatError as error:
            problems = [str(error)]
        assert all(str(copy) in problem for problem in problems)
        refused += problems != short
        path.write_bytes(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 30 < refused < 150
    assert peak < 50e6


def test_a_cyclic_that_is_split_between_processors(tmp_path):
    case = tutorial("incompressible/icoFoam/cavity/cavity", tmp_path / "case")
    shutil.rmtree(case / "0")
    write_polymesh(case, periodic(box(4, 6)))
    parts = {"numberOfSubdomains": 2, "method": "simple", "coeffs": {"n": (2, 1, 1)}}
    write_dictionary(case / "system/decomposeParDict", parts)
    run_program(case, "decomposePar")
    whole = FoamCase(case).mesh
    shutil.rmtree(case / "constant/polyMesh")
    assert "processorCyclic" in (case / "processor0/constant/polyMesh/boundary").read_text()
    assert whole.topology_difference(FoamCase(case).mesh) is None


@pytest.mark.parametrize(
    ("scheme", "limiter"),
    [
        ("upwind", "upwind"),
        ("limitedLinearV 1", "limitedLinear"),
        ("vanLeerV", "vanLeer"),
        ("LUST grad(U)", "limitedLinear"),
    ],
)
def test_the_convection_scheme_follows_the_case(copy, plain, scheme, limiter):
    edit(
        copy / "system/fvSchemes",
        "div(phi,U)      Gauss linear",
        f"div(phi,U) bounded Gauss {scheme}",
    )
    assert (plain.setup.limiter, FoamCase(copy).setup.limiter) == ("linear", limiter)


@pytest.mark.parametrize(
    ("entries", "value", "notes"),
    [
        ("uniformFixedValue; uniformValue table ((0 (1 0 0)) (2 (3 0 0)))", 2, 0),
        (
            "uniformFixedValue; uniformValue { type table; values 2((0 (1 0 0)) (2 (5 0 0))); }",
            3,
            0,
        ),
        ("uniformFixedValue; uniformValue constant (4 0 0)", 4, 0),
        ("uniformFixedValue; uniformValue sine", 1, 1),
        ("flowRateInletVelocity", 1, 1),
    ],
)
def test_functions_of_time_are_read_or_reported(copy, entries, value, notes):
    edit(copy / "0.2/U", "fixedValue", entries)
    if not notes:  # else the value that the solver wrote would overrule the function
        edit(copy / "0.2/U", "value           uniform (1 0 0);", "")
    case = FoamCase(copy)
    assert np.ravel(case.conditions["U"]["movingWall"].at(1.0))[0] == value
    assert len(case.setup.notes) == notes


def test_a_long_list_keeps_every_digit_and_its_errors():
    values = np.random.default_rng(0).standard_normal((5000, 3)) * [1e-30, 1, 1e30]
    text = f"x {nonuniform(values)};".replace("\n", "\r\n").encode()
    assert np.array_equal(FoamFile(Path("f"), text).dictionary().values("x")[-1], values)
    with pytest.raises(FormatError, match="something other than numbers"):
        FoamFile(Path("f"), text.replace(b"e+29", b"e+2x", 1)).dictionary()
