"""`romserve build` with the real solver: here, in parallel, through Slurm, and when things fail."""

import json
import os
import signal
import subprocess
import sys
import tomllib
from contextlib import nullcontext, suppress

import psutil
import pytest
import tomli_w

from romcore import InputError, RomserveError, SolveError, build_model, load_model
from romcore.design.build import Build
from romcore.design.journal import read_journal
from romcore.io.snapshots.file import SnapshotFile
from romcore.progress import silent
from romcore.train.stages import files_fingerprint
from tests.helpers import (
    ROOT,
    edit,
    environment,
    need,
    relative_error,
    romserve,
    tutorial,
    wait_until,
)
from tests.slurm import cluster, queued

LID = {"range": [0.5, 1.0], "patch": "movingWall", "field": "U"}
NU = {
    "range": [0.002, 0.008],
    "scale": "log",
    "file": "constant/transportProperties",
    "entry": "nu",
}
AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
PARALLEL = AS_ROOT | {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_btl": "self,vader",
}
# It waits while a file exists, and counts the runs that it finishes.
SLOW = """#!/bin/sh
test $ROMSERVE_PARAMETER_lid = 0.75 || while test -e ../../../hold; do sleep 0.1; done
icoFoam > log.icoFoam && echo $ROMSERVE_PARAMETER_lid >> ../../../made
"""


@pytest.fixture
def base(tmp_path):
    case = tutorial("incompressible/icoFoam/cavity/cavity", tmp_path / "base")
    edit(case / "system/controlDict", "endTime         0.5", "endTime 0.2")
    return case


def study(base, parameters=None, settings=None, **design):
    design = {"case": "base", "parameters": parameters or {"lid": LID}, "budget": 6, **design}
    quick = {"iterations": 300, "extra_runs": 8}
    given = {"name": "lid", "physics": "incompressible", "manifold": quick, "design": design}
    (path := base.with_name("lid.toml")).write_text(tomli_w.dumps(given | (settings or {})))
    return path


def begin(path, say=lambda line: None):
    """As far as the first runs' checks."""
    with Build(path, None, None, silent, say).begun(path.with_suffix(".rom")) as loop:
        return loop


def with_script(base, text):
    (base / "solve").write_text(text)
    return ["blockMesh", "./solve"]


def heed_interrupts():
    """A shell that runs the tests in the background has them ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def at_work(folder, name=None):
    """The processes whose working folder lies in this one."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            found += [process] * (
                process.cwd().startswith(str(folder)) and name in (None, process.name())
            )
    return found


def test_a_dry_run_tells_the_plan_and_writes_nothing(base, tmp_path):
    path = study(base, {"lid": LID | {"shortest_period": 0.05}, "nu": NU}, budget=12)
    before = files_fingerprint([tmp_path])
    result = romserve(tmp_path, "build", path, "-o", tmp_path / "out.rom", "--dry-run")
    assert result.returncode == 0, result.stderr
    for words in ("Once: blockMesh", "writeFormat binary", "lid = 0.5, nu = 0.008", "12 runs"):
        assert words in result.stdout
    assert result.stdout.count("a history from") == 3
    assert files_fingerprint([tmp_path]) == before


def test_a_background_mesh_gives_no_forecast(tmp_path):
    lines = []
    Build(ROOT / "examples/fairing/study.toml", tmp_path, None, silent, lines.append).plan()
    assert lines[-1] == "Their time and size will be known after the first."


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"budget": 3}, "must be 5 runs or more"),
        ({"budget": 10**6}, "budget"),
        ({"case": "nowhere"}, "no OpenFOAM case"),
        ({"command": "blockMesh && icoFoam"}, "no shell reads command"),
        ({"command": "icoFaom"}, "icoFaom is not on the PATH"),
        ({"slurm": {"time": "1"}}, 'needs submit = "slurm"'),
        ({"submit": "slurm", "slurm": {"wrap": "x"}}, "sets wrap itself"),
        ({"parameters": {"lid": LID | {"range": [2, 1]}}}, "must rise"),
        ({"parameters": {"a b": LID}}, "ASCII letters"),
        ({"parameters": {"lid": LID | {"shortest_period": 1e-9}}}, "over 400 periods"),
    ],
)
def test_a_mistake_in_the_design_is_named_before_any_run(base, change, words):
    with pytest.raises(InputError, match=words):
        begin(study(base, **change))
    assert not list(base.parent.rglob("*.case"))


def test_no_folder_but_its_own_is_used(base, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/thesis").touch()
    for folder, words in ((tmp_path / "mine", "no build made"), (base / "runs", "must lie apart")):
        with pytest.raises(InputError, match=words):
            build_model(study(base), tmp_path / "out.rom", runs=folder)
    (tmp_path / "mine/build.json").write_text('{"version": 1}')
    with pytest.raises(RomserveError, match="is no build's"):
        build_model(study(base), tmp_path / "out.rom", runs=tmp_path / "mine")
    inside = study(base, case=".").rename(base / "lid.toml")
    assert Build(inside, None, None, silent, print).folder == tmp_path / "base.lid.build"


def test_a_parameter_without_effect_stops_the_build_until_it_is_mended(base):
    (base / "constant/transportProperties").write_text(
        "FoamFile {version 2.0; format ascii; class dictionary; object a;} nu 0.01; mu 1;"
    )
    with pytest.raises(
        InputError, match="nu has no effect on the flow: the solver does not read mu"
    ):
        begin(study(base, {"lid": LID, "nu": NU | {"entry": "mu"}}))
    said = []
    assert len(begin(study(base, {"lid": LID, "nu": NU}), said.append).journal.runs) == 1
    assert any("will solve icoFoam's own equations" in line for line in said)
    edit(base / "0/p", "uniform 0", "uniform 1")
    with pytest.raises(InputError, match="has changed since the runs"):
        begin(study(base, {"lid": LID, "nu": NU}))


def test_a_script_shapes_each_mesh_from_the_environment(base):
    script = (
        '#!/bin/sh\nblockMesh\ntransformPoints -scale "($ROMSERVE_PARAMETER_width 1 1)"\nicoFoam'
    )
    path = study(base, {"width": {"range": [1, 2]}}, command=with_script(base, script)[1])
    loop = begin(path)
    runs = [SnapshotFile(loop.order_of(run).target) for run in loop.journal.runs]
    assert [run.mesh.points[:, 0].max() for run in runs] == pytest.approx([0.15, 0.2])


def test_a_script_that_fails_after_its_solver_loses_no_run(base):
    loop = begin(study(base, command=with_script(base, "#!/bin/sh\nicoFoam\nexit 3")))
    assert SnapshotFile(loop.order_of(loop.journal.runs[0]).target).times[-1] == pytest.approx(0.2)


def test_a_broken_case_shows_its_log(base):
    edit(base / "system/fvSolution", "PCG", "PCGG")
    said = []
    with pytest.raises(SolveError, match="the first run failed"):
        begin(study(base), said.append)
    assert "log.icoFoam ends with" in said[-1]
    assert "fvSolution" in said[-1]


@pytest.mark.slow
def test_a_parallel_run_is_the_serial_one(base, tmp_path, monkeypatch):
    for name, value in PARALLEL.items():
        monkeypatch.setenv(name, value)
    serial = begin(study(base)).study.parent.rename(tmp_path / "serial")
    folder = begin(study(base, ranks=2)).study.parent
    assert "nProcs : 2" in (folder / "runs/001.case/log.icoFoam").read_text()
    found, exact = (
        SnapshotFile(own / "runs/001.h5").read("U", slice(None)) for own in (folder, serial)
    )
    assert relative_error(found, exact) < 5e-3  # the linear solvers stop at a tolerance


def test_a_full_disk_is_named_and_no_run_is_blamed(base, tmp_path):
    (small := tmp_path / "small").mkdir()
    mounted = subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", small], capture_output=True
    )
    need(mounted.returncode == 0, "the right to mount a file system")
    try:
        command = with_script(base, "#!/bin/sh\ncat /dev/zero > filler\nicoFoam")
        with pytest.raises(RomserveError, match="is full; make room"):
            build_model(study(base, command=command), tmp_path / "out.rom", runs=small)
        assert [run.failure for run in read_journal(small).runs] == [""]
        (small / ".filler").write_bytes(bytes(9 * 2**20))
        with pytest.raises(RomserveError, match="runs need about"):
            build_model(study(base), tmp_path / "out.rom", runs=small)
    finally:
        subprocess.run(["umount", small], check=True)


@pytest.mark.slow
def test_a_build_meets_its_tolerance_and_goes_on_for_a_tighter_one(base, tmp_path):
    edit(base / "system/controlDict", "endTime 0.2", "endTime 0.5")
    edit(base / "constant/transportProperties", "0.01", "0.002")
    before, bundle = files_fingerprint([base]), tmp_path / "lid.rom"
    parameters = {"lid": LID | {"shortest_period": 0.25}}
    model = build_model(study(base, parameters, budget=30, tolerance=0.1), bundle)
    card, folder = model.model.card, tmp_path / "lid.build"
    first = read_journal(folder)
    assert card["build"]["met"]
    assert card["equations"]["own"]
    assert "tolerance of 10% is met" in card["verdict"][0]
    assert len(first.runs) < 30
    assert not {own.removeprefix("runs/") for own in first.rounds[-1].predicted} & {
        *card["provenance"]["training_runs"]
    }
    assert 0 < max(first.rounds[-1].errors) < first.rounds[-1].bound
    assert "against the number of runs" in bundle.with_suffix(".report.html").read_text()
    assert files_fingerprint([base]) == before

    made = files_fingerprint([bundle, *(folder / "runs").glob("*.h5")])
    build_model(tmp_path / "lid.toml", bundle)
    assert files_fingerprint([bundle, *(folder / "runs").glob("*.h5")]) == made

    budget = len(first.runs) + 6
    with pytest.warns(UserWarning, match="tolerance of 0.001% is missed"):
        card = build_model(
            study(base, parameters, budget=budget, tolerance=1e-5), bundle
        ).model.card
    assert "More runs will not help" in card["verdict"][0]
    assert len(read_journal(folder).runs) == budget
    assert not {run["case"] for run in card["runs"]} & {*first.rounds[-1].predicted}
    assert romserve(tmp_path, "inspect", folder / "study.toml").returncode == 0


@pytest.mark.slow
def test_a_run_that_diverges_is_named_and_left_out(base, tmp_path):
    script = """#!/bin/sh
test $ROMSERVE_PARAMETER_lid = 1.0 && sed -i 's/uniform (1.0 /uniform (1e4 /' 0/U
icoFoam > log.icoFoam
true"""
    path = study(base, command=with_script(base, script), budget=8, tolerance=0)
    result = romserve(tmp_path, "build", path, "-o", tmp_path / "lid.rom")
    assert result.returncode == 0, result.stderr
    assert "(lid = 1) failed: " in result.stderr
    assert "log.icoFoam ends with: " in result.stderr
    assert "may be wrong near lid = 1" in result.stderr
    listed = tomllib.loads((tmp_path / "lid.build/study.toml").read_text())["runs"]
    assert len(listed) == 7
    assert load_model(tmp_path / "lid.rom").parameters["lid"][1] < 1


@pytest.mark.slow
def test_runs_that_exist_are_used_and_not_made_again(base, tmp_path):
    begin(study(base)).study.with_name("runs").rename(tmp_path / "old")
    given = {"runs": [{"case": "old/001.h5", "parameters": {"lid": 0.75}}]}
    path = study(base, None, given, budget=5, tolerance=0)
    model = build_model(path, tmp_path / "lid.rom", runs=tmp_path / "new")
    assert len(model.model.card["provenance"]["training_runs"]) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("submit", "number"),
    [("local", signal.SIGINT), ("local", signal.SIGKILL), ("slurm", signal.SIGKILL)],
)
def test_a_stopped_build_leaves_no_solver_and_resumes(
    base, tmp_path, tmp_path_factory, submit, number
):
    options = {"slurm": {"partition": "short", "time": "10"}} if submit == "slurm" else {}
    path = study(base, command=with_script(base, SLOW), submit=submit, budget=5, **options)
    command = [
        sys.executable,
        "-m",
        "romcli",
        "build",
        path,
        "-o",
        tmp_path / "lid.rom",
        "--jobs=2",
    ]
    runs, hold = tmp_path / "lid.build/runs", tmp_path / "hold"
    hold.touch()
    with cluster(tmp_path_factory.mktemp("s")) if options else nullcontext(os.environ) as env:
        env = {**env, **environment(tmp_path)}
        with subprocess.Popen(command, env=env, preexec_fn=heed_interrupts) as first:
            wait_until(lambda: len(at_work(runs, "solve")) >= 2 and (runs / "001.h5").exists())
            assert (
                "another build is at work"
                in subprocess.run(command, env=env, capture_output=True, text=True).stderr
            )
            assert not options or len(queued(env)) == 2
            first.send_signal(number)
        wait_until(lambda: not at_work(runs) and not (options and queued(env)), 30)
        hold.unlink()
        assert subprocess.run(command, env=env).returncode == 0
    made = sorted(map(float, (tmp_path / "made").read_text().split()))
    listed = json.loads((tmp_path / "lid.build/build.json").read_text())["runs"]
    assert made == sorted(run["parameters"]["lid"] for run in listed)
    assert len(made) == 5
