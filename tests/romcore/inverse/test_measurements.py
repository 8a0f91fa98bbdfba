"""Tables as people save them, and postProcessing as OpenFOAM leaves it."""

import shutil

import numpy as np
import pytest

from romcore import InputError, calibrate, train_model
from romcore.inverse.intervals import narrowest
from romcore.inverse.measurements import Measurements
from romcore.io.inputs.readings import CalibrationPlan, gather_files
from tests.channel import Channel
from tests.helpers import edit, need_openfoam

TABLES = {
    "plain": ("time,a.p,b.Ux\n0.5,1.5,\n1,2.5,4\n", "utf-8"),
    "German": ("Zeit [ms];a.p [m²/s²];b.Ux [m/s]\r\n500;1,5;\r\n1000;2,5;4\r\n", "utf-16"),
    "units row": ("t\ta.p\tb.Ux\nms\tkPa\tcm/s\n500\t0.003\tNaN\n1000\t0.005\t400\n", "utf-8-sig"),
    "numpy": ("# run 4\n# time_ms a.p [Pa] b.Ux\n500 3 nan\n1000 5 4\n", "utf-8"),
    "pandas": (",time,a.p,b.Ux (km/h)\n0,0.5,1.5,\n1,1,2.5,14.4\n", "cp1252"),
    "romserve's": ("step,time,residual,a.p,b.Ux\n1,0.5,0,1.5,\n2,1,0,2.5,4\n", "utf-8"),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them(cavity, tmp_path, name):
    (tmp_path / "a.csv").write_bytes(str.encode(*TABLES[name]))
    plan = CalibrationPlan(**gather_files([tmp_path / "a.csv"]), density=2.0)
    found = Measurements(cavity.predictor.model, plan).series
    assert list(found) == ["a.p", "b.Ux"]
    assert np.ravel(found["a.p"]) == pytest.approx([0.5, 1, 1.5, 2.5])
    assert np.ravel(found["b.Ux"]) == pytest.approx([1, 4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,a.p [Pa]\n1,2\n", "is in Pa.*give the fluid's density"),
        ("time,a.Ux [furlong/d]\n1,2\n", "is in furlong/d"),
        ("time,a.Ux [Pa]\n1,2\n", "as a unit of velocity"),
        ("time [days],a.Ux\n1,2\n", "its times in days"),
        ("time,a.p\n", "no row of numbers"),
    ],
)
def test_a_unit_is_never_dropped(cavity, text, message):
    with pytest.raises(InputError, match=message):
        Measurements(cavity.predictor.model, CalibrationPlan(csv=text))


@pytest.mark.parametrize(
    "text",
    [
        "# Force\n# Time\t(total_x total_y total_z)\t(pressure_x pressure_y pressure_z)\n"
        "0.5\t(3 1 0)\t(2 1 0)\n",
        "# Forces\n# Time\tforces(pressure viscous)\tmoments(pressure viscous)\n"
        "0.5\t((2 1 0) (1 0 0)) ((9 9 9) (9 9 9))\n",
    ],
)
def test_both_lines_force_files(cavity, text):
    found = Measurements(cavity.predictor.model, CalibrationPlan(files={"movingWall/0/f": text}))
    assert found.series["movingWall.fx"][1] == [3]
    assert "the density is taken to be 1" in found.warnings[0]


def test_a_further_column_never_widens_an_interval():
    random = np.random.default_rng(0)
    for _ in range(20):
        sizes = 10 ** random.uniform(-3, 0, 8)
        columns, noise, bias = np.arange(8).repeat(9), 0.01 * sizes, 10 ** random.uniform(-3, -1, 8)
        slopes = random.normal(size=(72, 2)) * sizes[columns, None]
        halves = [
            narrowest(slopes[: 9 * n], np.zeros(9 * n), columns[: 9 * n], noise[:n], bias[:n], 2)[1]
            for n in range(1, 9)
        ]
        assert (np.divide(halves[1:], halves[:-1]) < 1.02).all()


def test_romserves_own_table_gives_its_parameters_back(airfoil, stack, client, tmp_path):
    job = client.predict("airfoil", {"mach": 2.63})
    job.wait()
    table = stack.http.get(f"/v1/predictions/{job.id}/quantities?format=csv").text
    (tmp_path / "own.csv").write_text(table)
    found = client.calibrate("airfoil", tmp_path / "own.csv", noise="1%").wait()
    assert found["parameters"]["mach"] == pytest.approx(2.63, abs=2e-3)


def function(name, kind, library, entries):
    return f'{name} {{ type {kind}; libs ("lib{library}.so"); {entries} }}\n'


def probes(places):
    return function("probes", "probes", "sampling", f"fields (U p); probeLocations ({places});")


FORCE = "patches (top); rho rhoInf; rhoInf 1.225; CofR (0 0 0);"
AXES = "dragDir (0.6 0.8 0); liftDir (-0.8 0.6 0); pitchAxis (0 0 1); lRef 1; magUInf 2; Aref 0.25;"
FUNCTIONS = {
    "forces": function("load", "forces", "forces", FORCE),
    "coefficients": function("load", "forceCoeffs", "forces", FORCE + AXES),
    "probes": probes("(0.55 0.2 0.5) (1.33 0.7 0.5) (1.9 8 0.5)")
    + function("residuals", "solverInfo", "utilityFunctionObjects", "fields (p);"),
}
STEADY, TRANSIENT = (
    Channel("simpleFoam", cells=(20, 12), steps=300, save_every=150),
    Channel(save_every=4),
)


def measured(case, folder, functions):
    def add(own):
        edit(own / "system/controlDict", "runTimeModifiable false;", f"functions {{ {functions} }}")

    return case.solve(folder, add, speed=0.93) / "postProcessing"


@pytest.fixture(scope="module")
def transient(tmp_path_factory):
    need_openfoam()
    folder = tmp_path_factory.mktemp("transient")
    return train_model(TRANSIENT.study(folder, test=()), folder / "model.rom")


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_whole_folder_calibrates(steady, transient, tmp_path, each_openfoam, name):
    for case, model in ((STEADY, steady.predictor), (TRANSIENT, transient)):
        found = calibrate(model, measured(case, tmp_path / case.solver, FUNCTIONS[name]))
        low, high = found.intervals["speed"]
        assert (found.fits, found.warnings) == (True, [])
        assert found.parameters["speed"] == pytest.approx(0.93, rel=0.01)
        assert 0.8 < low < 0.93 < high < 1.05
        notes = " ".join(found.notes)
        assert ("first saved step" in notes) == (case is TRANSIENT)
        assert ("did not find it" in notes and "residuals is passed" in notes) == (name == "probes")


@pytest.mark.slow
def test_a_folder_through_the_client_and_one_that_was_moved(steady, client, tmp_path):
    folder = measured(STEADY, tmp_path / "case", FUNCTIONS["forces"] + FUNCTIONS["probes"])
    client.publish(steady.bundle)
    remote, local = client.calibrate("steady", folder).wait(), calibrate(steady.predictor, folder)
    assert remote["parameters"] == pytest.approx(local.parameters)
    assert remote["notes"] == local.notes
    moved = shutil.copytree(folder / "load", tmp_path / "floor")
    assert "density is taken to be 1" in " ".join(calibrate(steady.predictor, moved).warnings)


@pytest.mark.slow
def test_a_probe_on_a_face_is_warned_of(steady, tmp_path):
    found = calibrate(steady.predictor, measured(STEADY, tmp_path, probes("(1 0.2 0.5)")))
    assert any("lies on a face between cells" in text for text in found.warnings)
