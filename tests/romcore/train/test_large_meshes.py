"""Blocks, sketches and limits, shrunk until small meshes meet them."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest

from romcore import FormatError, InputError, load_model
from romcore.io.bundle import verified
from romcore.io.snapshots import tree
from romcore.kernels import blocks
from romcore.predict.predictor import Predictor
from romcore.progress import silent
from romcore.reduction.residuals import sample_operator
from romcore.reduction.sampling import sketch
from romcore.resources import memory_limit, parse_size
from romcore.roms.compressible.needs import Budget
from romcore.roms.defect import samples
from romcore.roms.incompressible import scales, whole_mesh
from romcore.roms.steady import fit as steady_fit
from romcore.train import compression, scoring
from romcore.train.compression import disturbances
from romcore.train.needs import Allowance
from romcore.train.parcels import Parcels, unpacked
from romcore.train.pipeline import draft, train
from romcore.train.ranks import Ranks
from romcore.train.training import prepare
from rommodels.naca.case import Airfoil
from rommodels.simulate import simulate
from tests.helpers import box, need_openfoam, relative_error, romserve, small_study

SOLVE = {"method": "linear-lspg"}


def drafted(trained, folder):
    return Predictor(draft(trained.study, folder, lambda model: (), silent))


def test_a_sum_over_a_sketch_is_the_whole_sum(monkeypatch):
    monkeypatch.setattr(sketch, "LARGE", 100)
    mesh = box(120, 80, warp=lambda points: points**2)
    x, y, _ = mesh.geometry.cell_centres.T
    peak = np.exp(-200 * ((x - 0.5) ** 2 + (y - 0.4) ** 2)) * mesh.geometry.volumes
    cells, counts = sketch.sketch_cells(mesh, 600, peak, mesh.geometry.volumes)
    assert len(cells) <= 600
    for values in (np.ones(len(x)), peak * np.cos(3 * y), mesh.geometry.volumes * x):
        assert counts @ values[cells] == pytest.approx(values.sum(), rel=0.04)


@pytest.mark.slow
def test_small_blocks_on_disk_give_the_same_model(cavity, tmp_path, monkeypatch):
    whole = drafted(cavity, tmp_path / "whole")
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 100_000)
    monkeypatch.setattr(blocks, "HELD_BYTES", 100)
    in_blocks = drafted(cavity, tmp_path / "blocks")
    found, exact = (own.predict({"lid": 0.85}, options=SOLVE) for own in (in_blocks, whole))
    for name in "Up":
        assert relative_error(found.field(name), exact.field(name)) < 1e-3
    model = in_blocks.model
    modes = model.regions[0].roms[0].modes[:, :, :-1] * model.state_weights[:, :, None]
    gram = np.einsum("cim,cin->mn", modes, modes)
    assert gram == pytest.approx(np.eye(len(gram)), abs=1e-4)


def test_the_rates_of_a_mesh_do_not_depend_on_its_parts(cavity, monkeypatch):
    model = cavity.predictor.model
    [rom], blend, kept = model.regions[0].roms, model.training_blend(0), np.array([7, 311, 2])
    levels = np.array([rom.coefficients[:2, 5:16], rom.coefficients[:2, 4:15]])

    def summed():
        whole = whole_mesh.WholeMesh(model, rom, Ranks(), silent)
        return *whole.rates([blend] * 2, levels, kept, ""), whole.balance(blend).lifting

    values, *at_once = summed()
    monkeypatch.setattr(sketch, "_WHOLE_PART", 10)
    for found, exact in zip(summed(), (values, *at_once), strict=True):
        assert np.linalg.norm(found - exact) <= 1e-4 * np.linalg.norm(exact)
    [outflow] = sample_operator.SampleOperator(model, rom, kept).outflows(blend, *levels[:, 1])
    assert relative_error(values[1], outflow.T) < 1e-5


@pytest.mark.slow
def test_a_model_from_a_sketch_predicts_the_whole_mesh(cavity, tmp_path, monkeypatch):
    monkeypatch.setattr(sketch, "LARGE", 100)
    monkeypatch.setattr(whole_mesh, "_SKETCH_LIMITS", (350, 350))
    for module in (scales, scoring):
        monkeypatch.setattr(module, "_SKETCH", 250)
    prediction = drafted(cavity, tmp_path).predict({"lid": 0.85}, options=SOLVE)
    exact = cavity.truth.read("U", slice(None))
    assert relative_error(prediction.field("U"), exact) < 0.005
    sketched = scoring.measure(cavity.truth, prediction).fields
    monkeypatch.undo()
    assert sketched == pytest.approx(scoring.measure(cavity.truth, prediction).fields, rel=0.2)


def test_modes_from_a_sketch_hold_the_snapshots_as_well_as_the_best(airfoil, tmp_path, monkeypatch):
    training = prepare(airfoil.study, tmp_path, Ranks(), silent)
    given = training.problem, training.runs, training.references, training.weights, range(0, 120, 2)
    pairs = zip(training.runs, training.references, strict=True)
    states = [own for pair in pairs for own in disturbances(given[0], *pair, given[-1])]
    matrix = (np.concatenate(states) * training.weights).reshape(300, -1)
    monkeypatch.setattr(sketch, "LARGE", 100)
    monkeypatch.setattr(compression, "_SKETCH", 200)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 500_000)
    basis = compression.Snapshots(*given).compress(20, None, 0, Ranks(), silent)
    modes = (basis.modes * training.weights[:, :, None]).reshape(-1, 20)
    assert modes.T @ modes == pytest.approx(np.eye(20), abs=1e-5)
    assert np.concatenate(basis.coefficients) == pytest.approx(matrix @ modes, abs=1e-4)
    least = np.linalg.norm(np.linalg.svd(matrix, compute_uv=False)[20:])
    assert np.linalg.norm(matrix - matrix @ modes @ modes.T) < 1.02 * least


@pytest.mark.slow
def test_a_gas_in_parts_gives_the_model_of_the_whole_mesh(tmp_path, monkeypatch):
    need_openfoam()
    case = Airfoil(cells=(24, 12), time_step=0.003, steps=200, save_every=4)
    manifold = {"modes": 32, "iterations": 600, "extra_runs": 8, "schedules": False}
    settings = {"physics": "compressible", "manifold": manifold}
    study = small_study("gas", case, "mach", [2.0, 2.3, 2.6], [2.45], **settings)
    path, work = simulate(study, "openfoam", tmp_path), tmp_path / "work"
    whole = train(path, tmp_path / "whole.rom", work=work).model
    monkeypatch.setattr(sketch, "LARGE", 120)
    monkeypatch.setattr(blocks, "HELD_BYTES", 100)
    monkeypatch.setattr(samples, "_SKETCH", 1000)
    parts = train(path, tmp_path / "parts.rom", work=work).model  # on the same modes and decoder
    found, exact = (own.regions[0].roms[0].flux_correction for own in (parts, whole))
    assert relative_error(found, exact) < 1e-3
    errors = [own.card["errors"]["rom"]["p"] for own in (parts, whole)]
    assert not parts.has_defect
    assert errors[0] < 1.3 * errors[1] < 0.002


def test_a_training_that_cannot_fit_is_refused_before_it_starts(cavity, tmp_path, monkeypatch):
    result = romserve(tmp_path, "train", cavity.study, "-o", tmp_path / "a.rom", "--memory", "100M")
    assert "of memory, and may have 100 MB" in result.stderr
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    with pytest.raises(InputError, match="of disk"):
        train(cavity.study, tmp_path / "a.rom", allowance=Allowance(parse_size("1T")))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["airfoil", pytest.param("steady", marks=pytest.mark.slow)])
def test_every_sort_of_flow_keeps_to_the_limit(name, request, tmp_path):
    with pytest.raises(InputError, match="of memory"):
        train(request.getfixturevalue(name).study, tmp_path / "a.rom", allowance=Allowance(10**8))


def test_a_large_gas_gets_four_extra_runs_for_each_of_its_own(airfoil, tmp_path, monkeypatch):
    training = prepare(airfoil.study, tmp_path, Ranks(), silent)
    few, many = (Budget(training.study, count * training.members) for count in (1, 4))
    assert (Budget(training.study, training.members).learned, few.affords_schedules) == (32, True)
    monkeypatch.setattr(sketch, "LARGE", 100)
    few = replace(few)
    assert (few.learned, few.affords_schedules) == (8, False)
    assert (many.learned, many.affords_schedules) == (32, True)


@pytest.mark.parametrize(
    ("text", "size"), [("16G", 16e9), ("500 MB", 5e8), ("8GiB", 2**33), ("1.5", 1.5e9)]
)
def test_amounts_of_memory(text, size):
    assert parse_size(text) == size
    with pytest.raises(InputError, match="no amount"):
        parse_size(f"-{text}")


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_cgroup_counts(tmp_path, line, file):
    for name, text in {"self/cgroup": line, file: "123456", "job/step/memory.max": "max"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_limit(tmp_path, tmp_path) == 123456


def test_a_large_bundle_is_hashed_once_and_again_when_it_changes(cavity, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(verified, "LARGE", 0)
    hashed, digest = [], tree._digest
    monkeypatch.setattr(tree, "_digest", lambda *parts: hashed.append(1) or digest(*parts))
    path = shutil.copy(cavity.bundle, tmp_path / "large.rom")
    assert load_model(path).digest == load_model(path).digest
    assert len(hashed) == 1
    data = bytearray(path.read_bytes())
    data[data.index(cavity.predictor.model.regions[0].roms[0].coefficients.tobytes()[:64])] ^= 1
    path.write_bytes(data)
    with pytest.raises(FormatError, match="does not match its digest"):
        load_model(path)


def test_a_steady_model_from_blocks_and_a_sketch_predicts_the_whole_mesh(
    steady, tmp_path, monkeypatch
):
    monkeypatch.setattr(sketch, "LARGE", 100)
    monkeypatch.setattr(steady_fit, "_SKETCH", 160)
    monkeypatch.setattr(sample_operator, "_MANY", 100)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(blocks, "HELD_BYTES", 100)
    model, exact = drafted(steady, tmp_path), steady.truth.read("U", slice(1))
    usual = relative_error(
        steady.predictor.predict({"speed": 0.95}, options=SOLVE).field("U"), exact
    )
    for options in (SOLVE, SOLVE | {"hyper_reduction": "none"}):
        assert (
            relative_error(model.predict({"speed": 0.95}, options=options).field("U"), exact)
            < 2 * usual
        )


def test_a_parcel_carries_large_arrays_in_files_and_no_locks(cavity, tmp_path):
    table = np.arange(2.0**19).reshape(512, -1)
    np.save(tmp_path / "stage.npy", table)
    stored = np.asarray(np.load(tmp_path / "stage.npy", "r"))
    arrays, shown = [table, table.T, table[::2], stored, stored[256:]], lambda *given: None
    cavity.predictor.predict({"lid": 0.85}, options=SOLVE)
    (folder := tmp_path / "work").mkdir()
    parcels, meshes = Parcels(folder), []
    for _ in range(2):
        with parcels.packed((arrays, cavity.predictor, shown), shown) as parcel:
            found, predictor, progress = unpacked(parcel)
            assert all(np.array_equal(*pair) for pair in zip(found, arrays, strict=True))
            assert parcel.stat().st_size < len(pickle.dumps(cavity.predictor.model))
            assert predictor.parameters == cavity.predictor.parameters
            meshes.append(predictor.model.problem.mesh)
    assert progress is silent and meshes[0] is meshes[1]
    assert {own.stem for own in folder.iterdir()} == {
        parcels.of_mesh(cavity.predictor.model.problem.mesh).stem
    }
