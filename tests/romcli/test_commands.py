import csv
import json
import subprocess
import sys

import h5py
import pytest

from tests.helpers import relative_error, romserve


def test_publish_list_predict_and_sweep(tmp_path, airfoil):
    assert romserve(tmp_path, "publish", airfoil.bundle).stdout.startswith("Published airfoil@1")
    assert "mach 2..3" in romserve(tmp_path, "models").stdout
    flags = ["--hyper-reduction", "c-up50", "--points", "200", "--optimizer", "levenberg-marquardt"]
    result = romserve(
        tmp_path, "predict", "airfoil@1", "-p", "mach=2.55", "-o", tmp_path / "out.h5", *flags
    )
    assert result.returncode == 0, result.stderr
    with h5py.File(tmp_path / "out.h5") as file:
        assert {name: field.shape for name, field in file["fields"].items()} == {
            "U": (121, 720, 3),
            "p": (121, 720),
            "T": (121, 720),
            "rho": (121, 720),
        }
        assert file["time"][()] == pytest.approx(airfoil.truth.times)
        assert relative_error(file["fields/T"], airfoil.truth.read("T", slice(None))) < 0.005
        assert file.attrs["solve_seconds"] > 0
        assert json.loads(file.attrs["options"])["hyper_reduction"] == "c-up50"
    rows = list(
        csv.DictReader(
            romserve(tmp_path, "sweep", airfoil.bundle, "--grid", "mach=2:3:3").stdout.splitlines()
        )
    )
    assert [(row["mach"], row["status"]) for row in rows] == [
        (m, "succeeded") for m in ("2.0", "2.5", "3.0")
    ]


def test_a_server_gives_the_same_file_from_a_schedule_and_a_restart(tmp_path, stack, manoeuvre):
    (tmp_path / "mach.csv").write_text("time;mach\n0;2,2\n0,5;2,4\n")
    given = ["-p", f"mach={tmp_path / 'mach.csv'}"]
    romserve(
        tmp_path, "predict", manoeuvre.bundle, *given, "--steps", "50", "-o", tmp_path / "first.h5"
    )
    given += ["--start", tmp_path / "first.h5", "--every", "5"]
    romserve(tmp_path, "predict", manoeuvre.bundle, *given, "-o", tmp_path / "here.h5")
    result = romserve(
        tmp_path, "predict", "manoeuvre", *given, "-o", tmp_path / "there.h5", "--server", stack.url
    )
    assert result.returncode == 0, result.stderr
    with h5py.File(tmp_path / "here.h5") as here, h5py.File(tmp_path / "there.h5") as there:
        assert here["step"][()].tolist() == list(range(50, 101, 5))
        for name in ("time", "step", "fields/U", "fields/rho", "quantities/airfoil.cd"):
            assert there[name][()] == pytest.approx(here[name][()], abs=1e-5)


def test_inspect(tmp_path, airfoil):
    found = json.loads(romserve(tmp_path, "inspect", airfoil.truth.path, "--json").stdout)
    assert (found["cells"], len(found["times"]), sorted(found["fields"])) == (
        720,
        121,
        ["T", "U", "p"],
    )
    assert found["volume"] == pytest.approx(7.42, abs=0.01)
    assert found["patches"]["airfoil"] == {
        "type": "wall",
        "faces": 32,
        "U": "fixed",
        "p": "reflecting",
        "T": "zero-gradient",
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("predict nothing -p mach=2", "unknown model 'nothing'"),
        ("predict BUNDLE -p mach=nan", "finite"),
        ("predict BUNDLE -p mach", "NAME=VALUE"),
        ("predict BUNDLE -p mach=2.5 -o /proc/none/out.h5", "/proc/none"),
        ("inspect /nowhere", "/nowhere does not exist"),
        ("train /nowhere.toml -o out.rom", "No such file"),
        ("simulate cns9", "did you mean"),
        ("models --server localhost", "must start with http"),
        ("worker", "no job store answers"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, airfoil, arguments, words):
    result = romserve(tmp_path, *arguments.replace("BUNDLE", str(airfoil.bundle)).split())
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    assert result.stderr.startswith("error: ")
    assert words in result.stderr


def test_help_loads_no_numerics():
    check = "import sys, romcli.main; sys.exit(bool({'numpy', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


@pytest.mark.parametrize("name", ["airfoil", "manoeuvre"])
def test_a_prediction_from_cached_kernels_loads_neither_scipys_numerics_nor_torch(request, name):
    trained = request.getfixturevalue(name)
    check = (
        "import sys, romcore; model = romcore.load_model(sys.argv[1]);"
        "model.predict({'mach': 2.3}, steps=5).error_estimate;"
        "print(sorted({'scipy.linalg', 'torch'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", check, trained.bundle]
    *_, warm = (subprocess.check_output(command, text=True) for _ in range(2))
    assert warm == "[]\n"
