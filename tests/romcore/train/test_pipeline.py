import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

from romcore import load_model
from romcore.errors import RomserveError
from romcore.io.inputs.study import read_study
from romcore.io.snapshots.file import SnapshotFile, write_snapshots
from romcore.train.compression import projection_errors
from romcore.train.pipeline import train
from rommodels.naca.mesh import airfoil_mesh
from tests.helpers import environment, need, relative_error, variant

QUICK = {
    "manifold": {"modes": 12, "iterations": 50},
    "sampling": None,
    "solve": {"points": 60, "damping": 1e-3},
}


def runs_of(trained):
    runs = tomllib.loads(trained.study.read_text())["runs"]
    return [run | {"case": str(trained.study.parent / run["case"])} for run in runs]


def rewrite(run, path, steps=slice(None), mesh=None, change=lambda frame: frame):
    source = SnapshotFile(Path(run["case"]))
    fields = {name: source.read(name, slice(None))[steps] for name in source.fields}
    frames = (
        change({name: values[i] for name, values in fields.items()})
        for i in range(len(fields["p"]))
    )
    write_snapshots(
        path,
        mesh=mesh or source.mesh,
        setup=source.setup,
        conditions=source.conditions,
        times=source.times[steps],
        frames=frames,
    )
    return run | {"case": str(path)}


def test_what_differs_between_runs_is_found_and_reported(airfoil):
    assert airfoil.card["varying"] == {
        "time between saved steps": "power",
        "time step": "power",
        "initial U": "linear",
        "U on inflow": "linear",
    }
    report = airfoil.bundle.with_name("model.report.html").read_text()
    assert report.count("data:image/png") == 12
    assert "interpolation (baseline)" in report
    assert "training errors" not in report


@pytest.mark.slow
def test_windows_and_regions_join_without_a_jump(airfoil, tmp_path):
    later = {"span": [0.25, 1.0], "switch": 0.4, "modes": 14, "latent": 4}
    windows = [{"span": [0.0, 0.5], "latent": 3}, later]
    regions = [{"mach": [2.0, 2.45]}, {"mach": [2.2, 3.0]}]
    study = variant(
        airfoil.study,
        tmp_path,
        **QUICK | {"manifold": {"modes": 18, "iterations": 400}},
        windows=windows,
        regions=regions,
    )
    train(study, tmp_path / "local.rom")
    predictor = load_model(tmp_path / "local.rom")
    prediction = predictor.predict({"mach": 2.55})
    first, second = prediction.request.region.roms
    assert (
        prediction.request.region.runs,
        predictor.predict({"mach": 1.9}, steps=2).request.region.runs,
    ) == ((1, 2, 3, 4), (0, 1, 2))
    assert (first.autoencoder.latent_size, second.takes_over, second.change_of_basis.shape) == (
        3,
        48,
        (14, 18),
    )
    request = prediction.request
    assert request.blank(1).shape == prediction.trajectory.latent[:1].shape == (1, 4)
    assert predictor.gauges(request).names(request) == list(prediction.quantities)
    found, exact = prediction.field("p")[48:50], airfoil.truth.read("p", slice(48, 50))
    (before, after), change = (
        np.linalg.norm(found - exact, axis=1),
        np.linalg.norm(exact[1] - exact[0]),
    )
    assert after < before + 0.1 * change  # it may fall, since each window has its own floor
    assert np.linalg.norm(found[1] - found[0]) == pytest.approx(change, rel=0.5)
    assert relative_error(prediction.field("p"), airfoil.truth.read("p", slice(None))) < 0.01
    resumed = predictor.predict({"mach": 2.55}, start=(prediction, 49))
    assert relative_error(resumed.field("p"), prediction.field("p")[49:]) < 1e-4


@pytest.mark.slow
def test_an_interrupted_training_leaves_no_bundle_and_resumes(airfoil, tmp_path):
    def interrupt(stage, done, total):
        if stage == "Scoring":
            raise KeyboardInterrupt

    study, stages = variant(airfoil.study, tmp_path, **QUICK), set()
    with pytest.raises(KeyboardInterrupt):
        train(study, tmp_path / "out.rom", progress=interrupt)
    assert not (tmp_path / "out.rom").exists()
    trained = train(study, tmp_path / "out.rom", progress=lambda stage, *_: stages.add(stage))
    assert trained.reused == ["extra", "rsvd", "autoencoder", "unseen"]
    assert not stages & {"rSVD", "Autoencoder"}
    assert {path.name for path in tmp_path.iterdir()} == {
        "study.toml",
        "out.rom",
        "out.report.html",
    }


@pytest.mark.slow
def test_test_runs_change_nothing_and_without_them_the_report_says_so(airfoil, tmp_path):
    settings = QUICK | {"solve": None, "manifold": {"tolerance": 0.02, "iterations": 50}}
    models = [
        train(variant(airfoil.study, tmp_path, **settings, runs=runs), tmp_path / "out.rom").model
        for runs in (runs_of(airfoil), runs_of(airfoil)[:-1])
    ]
    regions = [model.regions[0] for model in models]
    assert models[0].defaults == models[1].defaults
    assert np.array_equal(regions[0].roms[0].paths, regions[1].roms[0].paths)
    assert models[0].card["cross_validation"] == models[1].card["cross_validation"]
    assert "these are training errors" in (tmp_path / "out.report.html").read_text()
    errors = projection_errors(regions[0].roms[0].singular_values, regions[0].roms[0].energy)
    assert errors[-1] <= 0.02 < errors[-2]


@pytest.mark.slow
def test_uneven_times_are_resampled_and_a_poor_model_is_warned_of(airfoil, tmp_path):
    runs = runs_of(airfoil)
    runs[1] = rewrite(runs[1], tmp_path / "uneven.h5", np.r_[0:40, 40:121:2])
    settings = QUICK | {
        "manifold": {"modes": 20, "iterations": 400},
        "solve": {"points": 60, "damping": 30.0},
    }
    card = train(
        variant(airfoil.study, tmp_path, **settings, runs=runs), tmp_path / "out.rom"
    ).model.card
    assert any(
        "uneven.h5: its 81 times were resampled to 81 even ones" in note for note in card["notes"]
    )
    assert card["errors"]["interpolation"]["p"] < 0.002
    assert any("far above what the autoencoder allows" in warning for warning in card["warnings"])


@pytest.mark.slow
def test_the_paper_preset_trains_and_solves(airfoil, tmp_path):
    study = variant(
        airfoil.study,
        tmp_path,
        preset="paper",
        manifold={"modes": 16, "iterations": 150},
        sampling=None,
    )
    model = train(study, tmp_path / "out.rom").model
    assert (model.defaults["hyper_reduction"], model.defaults["points"]) == ("c-up50", 500)
    assert len(model.regions[0].roms[0].autoencoder.hidden) == 5
    assert model.card["errors"]["rom"]["p"] < 2 * model.card["errors"]["autoencoder"]["p"] < 0.06


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"manifold": {"mode": 3}}, "manifold.mode is not a known key"),
        ({"name": "../up"}, "name = '../up'"),
        ({"manifold": {"modes": 700}}, "more than the snapshots' rank of 605"),
        ({"manifold": {"modes": 400}}, r"more than the snapshots' rank of \d\d"),
        (
            {"windows": [{"span": [0.0, 0.4]}, {"span": [0.5, 1.0]}]},
            "gap from 0.4 to 0.5; start window 2",
        ),
        ({"windows": [{"span": [0.0, 0.9]}]}, "gap from 0.9 to 1"),
        ({"regions": [{"mach": [2.0, 2.5]}]}, "lies in no region"),
        ({"physics": "incompressible"}, "not a run of incompressible flow"),
        ({"quantities": {"probes": {"far": [9.0, 0.0, 0.0]}}}, "probe 'far'"),
        ({"sampling": {"forced": {"inlet": 2}}}, "unknown patch 'inlet'"),
    ],
)
def test_bad_studies_are_refused_by_name(airfoil, tmp_path, changes, message):
    with pytest.raises(RomserveError, match=message):
        train(variant(airfoil.study, tmp_path, **changes), tmp_path / "out.rom")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"steps": slice(60)}, r"bad.h5 ends at time .* it crashed"),
        ({"change": lambda frame: frame | {"T": frame["T"] * np.nan}}, "bad.h5: T holds NaN"),
        ({"mesh": airfoil_mesh(30, 20)}, r"/fields/T has shape \(121, 720\), not \(121, 600\)"),
    ],
)
def test_bad_runs_are_named(airfoil, tmp_path, damage, message):
    runs = runs_of(airfoil)
    runs[2] = rewrite(runs[2], tmp_path / "bad.h5", **damage)
    with pytest.raises(RomserveError, match=message):
        train(variant(airfoil.study, tmp_path, runs=runs), tmp_path / "out.rom")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_study_reads_the_same_in_any_encoding(airfoil, tmp_path, encoding):
    text = "# Flügel\n" + airfoil.study.read_text()
    (tmp_path / "study.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_study(tmp_path / "study.toml") == read_study(airfoil.study)


def on_two_ranks(study, folder):
    env = environment(folder)
    mpiexec = shutil.which("mpiexec", path=env["PATH"])
    need(mpiexec, "mpiexec")
    command = [
        mpiexec,
        "-n",
        "2",
        sys.executable,
        "-m",
        "romcli",
        "train",
        study,
        "-o",
        folder / "out.rom",
    ]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=200)


@pytest.mark.slow
def test_two_ranks_share_the_extra_runs(manoeuvre, tmp_path):
    manifold = {"modes": 40, "latent": 4, "width": 16, "iterations": 20, "extra_runs": 24}
    solve = {"hyper_reduction": "kriging", "points": 50, "substeps": 1}
    result = on_two_ranks(
        variant(manoeuvre.study, tmp_path, manifold=manifold, solve=solve), tmp_path
    )
    assert result.returncode == 0, result.stderr
    one, two = (
        m.model.regions[0].roms[0] for m in (manoeuvre.predictor, load_model(tmp_path / "out.rom"))
    )
    assert two.singular_values == pytest.approx(one.singular_values, rel=1e-3)


@pytest.mark.slow
def test_two_ranks_train_the_incompressible_model_that_one_does(cavity, tmp_path):
    result = on_two_ranks(cavity.study, tmp_path)
    assert result.returncode == 0, result.stderr
    models = cavity.predictor, load_model(tmp_path / "out.rom")
    one, two = (own.predict({"lid": 0.85}, options={"method": "linear-lspg"}) for own in models)
    assert two.field("U") == pytest.approx(one.field("U"), abs=1e-5)
    assert two.error_bound == pytest.approx(one.error_bound, rel=0.01)


@pytest.mark.slow
def test_two_ranks_find_the_subspace_of_one(airfoil, tmp_path):
    manifold, solve = {"modes": 24, "iterations": 20}, QUICK["solve"] | {"defect": True}
    study = variant(airfoil.study, tmp_path, manifold=manifold, solve=solve, sampling=None)
    result = on_two_ranks(study, tmp_path)
    assert result.returncode == 0, result.stderr
    one, two = (
        m.model.regions[0].roms[0] for m in (airfoil.predictor, load_model(tmp_path / "out.rom"))
    )
    weights = airfoil.predictor.model.state_weights[:, :, None]
    overlap = np.tensordot(one.modes * weights, two.modes * weights, axes=([0, 1], [0, 1]))
    assert overlap == pytest.approx(np.eye(24), abs=2e-3)
    assert two.singular_values == pytest.approx(one.singular_values, rel=1e-4)


@pytest.mark.slow
def test_one_ranks_failure_ends_the_job_with_its_message(airfoil, tmp_path):
    runs = runs_of(airfoil)
    runs[0] = rewrite(runs[0], tmp_path / "bad.h5")
    with h5py.File(tmp_path / "bad.h5", "r+") as file:
        file["fields/p"][2, -1] = np.nan  # in a cell and a step that only rank 1 reads
    result = on_two_ranks(variant(airfoil.study, tmp_path, runs=runs), tmp_path)
    assert result.returncode != 0
    assert "rank 0: error: " in result.stderr
    assert "p holds NaN" in result.stderr
