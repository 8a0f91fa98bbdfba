"""Parameters from OpenFOAM's readings, and the next runs to make."""

import json

import numpy as np
import pytest

from romcore import InputError, calibrate, suggest
from romcore.io.snapshots.file import SnapshotFile
from rommodels.openfoam import run_program
from tests.cavity import Cavity
from tests.conftest import SURGE
from tests.helpers import edit, romserve

PROBES = {"a": (0.0275, 0.0875, 0.005), "b": (0.0775, 0.0725, 0.005), "c": (0.0525, 0.0925, 0.005)}


def readings(run, seed=0, noise=0.02):
    random, velocity, found = np.random.default_rng(seed), run.read("U", slice(1, None)), {}
    for name, place in PROBES.items():
        values = velocity[
            :, np.linalg.norm(run.mesh.geometry.cell_centres - place, axis=1).argmin()
        ]
        for axis, own in zip("xy", values.T, strict=False):
            noisy = own + noise * np.sqrt(np.mean(own**2)) * random.standard_normal(len(own))
            found[f"{name}.U{axis}"] = {"times": run.times[1:], "values": noisy}
    return found


@pytest.mark.slow
def test_the_intervals_hold_the_truth_and_are_no_wider_than_need_be(cavity):
    found = [
        calibrate(cavity.predictor, readings(cavity.truth, s), probes=PROBES) for s in range(12)
    ]
    low, high = np.array([own.intervals["lid"] for own in found]).T
    assert np.count_nonzero((low < 0.85) & (high > 0.85)) >= 10
    assert (high - low).max() < 0.05
    assert all(own.fits and not own.warnings for own in found)
    size = np.sqrt(np.mean(readings(cavity.truth, noise=0)["a.Ux"]["values"] ** 2))
    assert found[0].noise["a.Ux"] == pytest.approx(0.02 * size, rel=0.3)


@pytest.mark.slow
def test_an_unknown_history(cavity):
    run = SnapshotFile(cavity.study.parent / "runs/test-1.h5")
    found = calibrate(cavity.predictor, readings(run), probes=PROBES, history={"lid": 11})
    history = found.parameters["lid"]
    exact = np.interp(history["times"], *SURGE.values())
    assert history["values"] == pytest.approx(exact, abs=0.06)


def test_it_says_when_nothing_fits_or_nothing_can_be_told(cavity):
    given = readings(cavity.truth)
    given["a.Ux"]["values"] *= -1
    found = calibrate(cavity.predictor, given, probes=PROBES)
    assert not found.fits
    assert "no value fits" in found.warnings[0]
    flat = {"a.Uz": {"times": [0.1, 0.2, 0.3], "values": [0.0] * 3}}
    found = calibrate(cavity.predictor, flat, probes=PROBES, noise={"a.Uz": 0.01})
    assert "cannot tell lid" in found.warnings[0]
    assert (found.fits, np.isfinite(found.intervals["lid"]).all()) == (False, True)
    with pytest.raises(InputError, match=r"every reading of a\.Uz is zero"):
        calibrate(cavity.predictor, flat, probes=PROBES)
    with pytest.raises(InputError, match=r"a\.p has the reading 1e\+300"):
        calibrate(cavity.predictor, {"a.p": {"times": [0.1], "values": [1e300]}}, probes=PROBES)
    with pytest.raises(InputError, match="needs its place"):
        calibrate(cavity.predictor, given)


def test_readings_past_a_models_end_are_refused(airfoil):
    exact = airfoil.predictor.predict({"mach": 2.5})
    given = {"times": [*exact.times, 5.0], "values": [*exact.quantities["above.p"], 1.1]}
    with pytest.raises(InputError, match="cannot run past"):
        calibrate(airfoil.predictor, {"above.p": given})


@pytest.mark.slow
def test_the_command_reads_openfoams_probes(cavity, stack, client, tmp_path):
    case, places = tmp_path / "case", " ".join(f"({x} {y} {z})" for x, y, z in PROBES.values())
    Cavity().write(case, {"lid": 0.66}, tmp_path)
    functions = (
        f'functions {{ probes {{ type probes; libs ("libsampling.so"); fields (U); '
        f"probeLocations ({places}); }} }}"
    )
    edit(case / "system/controlDict", "runTimeModifiable false;", functions)
    run_program(case, "icoFoam")
    client.publish(cavity.bundle)
    flags = "--readings", case / "postProcessing", "--json", "-o", tmp_path / "out.h5"
    for model in ([cavity.bundle], ["cavity", "--server", stack.url]):
        result = romserve(tmp_path, "calibrate", *model, *flags)
        assert result.returncode == 0, result.stderr
        assert json.loads(result.stdout)["parameters"]["lid"] == pytest.approx(0.66, rel=2e-3)
        (tmp_path / "out.h5").unlink()


def test_a_steady_model_through_the_client(steady, client):
    client.publish(steady.bundle)
    drop = steady.predictor.predict({"speed": 1.3}).quantities["inlet.p"][0]
    job = client.calibrate("steady", f"inlet.p\n{drop}\n", noise=0.01)
    low, high = job.wait()["intervals"]["speed"]
    assert 1.27 < low < 1.3 < high < 1.33
    assert job.prediction().quantities()["inlet.p"] == pytest.approx([drop], rel=1e-3)
    assert client.suggest("steady", 2) == suggest(steady.predictor, 2)


def test_suggestions_fill_the_gaps_between_the_runs(steady):
    found = suggest(steady.predictor, 3)
    speeds = [own["parameters"]["speed"] for own in found]
    assert sorted(np.searchsorted([0.5, 0.8, 1.1, 1.5], speeds)) == [1, 2, 3]
    assert found[0]["error"] > found[-1]["worst_after"] > 0
