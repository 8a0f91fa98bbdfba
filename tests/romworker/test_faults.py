"""Nothing accepted is lost: real processes, killed while they work."""

import shutil
import subprocess
from contextlib import suppress
from dataclasses import replace

import numpy as np
import psutil
import pytest
import redis

from romclient import Client, JobError
from romcore.io.bundle.file import save_bundle
from romcore.predict.sweeps import solve_points
from romworker.embedded import socket_path
from tests.helpers import Stack, free_port, need, wait_until

pytestmark = pytest.mark.slow
FAST = {"lease_seconds": 2, "batch_points": 8}
POINTS = [{"mach": mach} for mach in np.linspace(2, 3, 6).tolist()] * 50
LONG = {"steps": 20_000, "options": {"points": 200}}


@pytest.fixture(scope="module")
def undisturbed(airfoil):
    rows = solve_points(airfoil.predictor, {"parameters": {}}, POINTS[:6])
    return [row["quantities"]["airfoil.cd"] for row in rows] * 50


def progress(sweep, more=5):
    """Wait until the sweep has solved some more points, and check that it has some left."""
    before = sweep.status()["counts"]["succeeded"]
    wait_until(lambda: sweep.status()["counts"]["succeeded"] >= before + more)
    assert sweep.status()["status"] == "running"


def assert_ended_once(stack, sweep, undisturbed):
    assert sweep.wait(timeout=120)["counts"]["succeeded"] == len(POINTS)
    assert [row["quantities"]["airfoil.cd"] for row in sweep.results()] == pytest.approx(
        undisturbed, rel=1e-6
    )
    with redis.Redis(unix_socket_path=str(socket_path(stack.home))) as store:
        statuses = [
            event[b"status"] for _, event in store.xrange(f"romserve:job:{sweep.id}:events")
        ]
    assert statuses == [b"queued", b"running", b"succeeded"]


def gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_each_process_killed_in_mid_sweep_and_a_publish(tmp_path, registry, airfoil, undisturbed):
    shutil.copytree(registry, tmp_path / "registry")
    with Stack(tmp_path, **FAST) as stack, Client(stack.url) as client:
        sweep = client.sweep("airfoil", points=POINTS)
        progress(sweep)
        stack.child("worker").children()[0].kill()
        progress(sweep)
        stack.child("valkey").kill()
        progress(sweep)
        worker = stack.child("worker")
        for process in (worker, *worker.children()):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        progress(sweep)
        other = replace(airfoil.predictor.model, quantities={})
        save_bundle(other, tmp_path / "other.rom")
        assert client.publish(tmp_path / "other.rom")["version"] == 2
        assert_ended_once(stack, sweep, undisturbed)
        children = stack.process.children(recursive=True)
        assert len(children) == 3
        assert stack.stop() == 0  # Ctrl-C
    assert all(map(gone, children))


@pytest.mark.parametrize("orphans", [True, False], ids=["the server alone", "everything"])
def test_a_new_server_on_the_same_home_goes_on(tmp_path, registry, manoeuvre, undisturbed, orphans):
    settings = {"registry": registry, "port": free_port(), **FAST}
    with Stack(tmp_path, **settings) as old, Client(old.url) as client:
        sweep = client.sweep("airfoil", points=POINTS)
        progress(sweep)
        job = client.predict("manoeuvre", {"mach": 2.3}, steps=3000)
        stream = job.snapshots(["p"], every=20)
        snapshots = [next(stream), next(stream)]
        children = old.process.children(recursive=True)
        for process in (old.process, *([] if orphans else children)):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        old.process.wait()
        with Stack(tmp_path, **settings) as new:
            snapshots += stream
            assert [snapshot.step for snapshot in snapshots] == list(range(0, 3001, 20))
            expected = manoeuvre.predictor.predict({"mach": 2.3}, steps=3000).field("p", every=20)
            assert np.array([snapshot.fields["p"] for snapshot in snapshots]) == pytest.approx(
                expected, rel=1e-5
            )
            assert_ended_once(new, sweep, undisturbed)
            wait_until(lambda: all(map(gone, children)))


def test_a_job_that_kills_its_worker_every_time_fails(tmp_path, registry):
    with Stack(tmp_path, registry=registry, tries=2, **FAST) as stack, Client(stack.url) as client:
        job = client.predict("manoeuvre", {"mach": 2.3}, **LONG)
        with redis.Redis(unix_socket_path=str(socket_path(stack.home))) as store:
            for attempt in (b"1", b"2"):
                wait_until(
                    lambda wanted=attempt: store.hget(f"romserve:job:{job.id}", "tries:0") == wanted
                )
                stack.child("worker").children()[0].kill()
        with pytest.raises(JobError, match="worker died 2 times"):
            job.wait(timeout=60)
        assert client.predict("airfoil", {"mach": 2.5}).wait(timeout=60)["status"] == "succeeded"


def test_a_full_disk_refuses_new_work_and_loses_none(tmp_path, registry, airfoil, undisturbed):
    mounted = subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", tmp_path], capture_output=True
    )
    need(mounted.returncode == 0, "the right to mount a small file system")
    try:
        log = tmp_path.with_suffix(".log")
        with (
            Stack(tmp_path, registry=registry, log=log, **FAST) as stack,
            Client(stack.url) as client,
        ):
            sweep = client.sweep("airfoil", points=POINTS)
            progress(sweep)
            with pytest.raises(OSError, match="No space"):
                (tmp_path / "ballast").write_bytes(bytes(2**23))
            accepted = []

            def refused():
                response = stack.http.post(
                    "/v1/predictions", json={"model": "airfoil", "parameters": {"mach": 2.5}}
                )
                if response.status_code == 202:
                    accepted.append(response.json()["id"])
                return response.status_code == 503

            wait_until(refused)
            assert (
                stack.http.post("/v1/models", content=airfoil.bundle.read_bytes()).status_code
                == 503
            )
            (tmp_path / "ballast").unlink()
            assert_ended_once(stack, sweep, undisturbed)
            assert all(client.prediction(job).wait(timeout=60)["progress"] == 1 for job in accepted)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_stop_gives_a_long_prediction_back(tmp_path, registry):
    with Stack(tmp_path, registry=registry) as stack, Client(stack.url) as client:
        job = client.predict("manoeuvre", {"mach": 2.3}, **LONG)
        wait_until(lambda: job.status()["progress"] > 0)
        assert stack.stop() == 0
    with Stack(tmp_path, registry=registry, tries=1) as stack, Client(stack.url) as client:
        assert client.prediction(job.id).wait(timeout=200)["last_step"] == LONG["steps"]
