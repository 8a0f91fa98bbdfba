"""Running a service: one's jobs, a model's versions, and calibrations that take long."""

import json
from dataclasses import replace

import numpy as np
import pytest

from romclient import JobWarning, NotFoundError, RequestError, ResultWarning
from romcore.io.bundle.file import save_bundle
from romworker.connections import connect
from romworker.embedded import socket_path
from tests.helpers import Stack, romserve, wait_until


def test_ones_jobs_are_listed_newest_first_and_paged(stack, client, tmp_path):
    jobs = [client.predict("airfoil", {"mach": mach}, steps=3) for mach in (2.1, 2.2, 2.3, 2.4)]
    jobs.pop(2).delete()
    ids = [job.id for job in reversed(jobs)]
    page = stack.http.get("/v1/predictions?limit=2").json()
    assert ([job["id"] for job in page["jobs"]], page["next_offset"]) == (ids[:2], 2)
    assert client.jobs(offset=2)[0]["parameters"] == {"mach": 2.1}
    with connect(f"unix://{socket_path(stack.home)}") as redis:  # as an earlier release left it
        redis.delete("romserve:listed", *redis.keys("romserve:jobs:*"))
    sweep = client.sweep("airfoil", points=[{"mach": 2.5}])
    listed = romserve(tmp_path, "jobs", "--server", stack.url, "--json", "--limit", 4).stdout
    assert [job["id"] for job in json.loads(listed)] == [sweep.id, *ids]


def test_versions_are_listed_named_and_retired(airfoil, client, stack, tmp_path):
    for number in (1, 2):
        model = replace(airfoil.predictor.model, name="fin", card=airfoil.card | {"n": number})
        save_bundle(model, tmp_path / "fin.rom")
        client.publish(tmp_path / "fin.rom")
    assert romserve(tmp_path, "alias", "fin@2", "stable", "--server", stack.url).returncode == 0
    job = client.predict("fin@stable", {"mach": 2.5})
    assert job.wait()["model"] == "fin@2"
    assert romserve(tmp_path, "retire", "fin@2", "--server", stack.url).returncode == 0
    found = [(own["version"], own["aliases"], own["retired"]) for own in client.versions("fin")]
    assert found == [(1, [], False), (2, ["stable"], True)]
    assert "retired" in romserve(tmp_path, "models", "fin", "--server", stack.url).stdout
    with pytest.raises(RequestError, match="fin@2 is retired and takes no new jobs; use fin@1"):
        client.predict("fin@stable", {"mach": 2.5})
    assert len(list(job.snapshots("p", every=60))) == 3
    assert client.model("fin")["version"] == 1
    client.retire("fin@1")
    assert "fin" not in [model["name"] for model in client.models()]
    assert client.publish(tmp_path / "fin.rom")["version"] == 3
    assert not client.retire("fin@2", undo=True)["retired"]
    for alias in ("latest", "7", "a b"):
        with pytest.raises(RequestError, match="cannot be an alias"):
            client.alias("fin@2", alias)
    with pytest.raises(NotFoundError, match="stable"):
        client.model("fin@unstable")


def test_the_client_passes_a_results_warnings_on(client):
    with pytest.warns(ResultWarning, match="outside the trained range"):
        client.predict("airfoil", {"mach": 3.1}).wait()
    with pytest.warns(ResultWarning, match="outside the trained range"):
        list(client.predict("airfoil", {"mach": 3.1}).snapshots("p", every=60))
    with pytest.warns(ResultWarning, match="outside the trained range"):
        client.live("manoeuvre", {"mach": 2.65}).advance(steps=2)
    with pytest.warns(JobWarning) as told:
        client.sweep("airfoil", csv="mach [mph]\n2.5\n3.1\n").wait()
    assert "mach in mph" in str(told[0].message)
    assert "1 of 2 points have warnings; the first: mach=3.1" in str(told[1].message)


def test_a_long_calibration_shows_progress_and_gives_way(manoeuvre, client):
    times = np.linspace(0.1, 30, 200)
    readings = {"above.p": {"times": times, "values": 1.2 + 0.1 * np.sin(times)}}
    search = client.calibrate("manoeuvre", readings, history={"mach": 64})
    wait_until(lambda: search.status()["progress"] > 0)
    client.predict("airfoil", {"mach": 2.5}).wait(timeout=60)  # on the one worker that there is
    assert search.status()["status"] == "running"
    search.delete()


def test_umbridge_conforms(stack, airfoil):
    config = {
        "step": [60],
        "strict": [True],
        "quantities": ["airfoil.cd"],
        "options": {"points": [80]},
    }
    reply = stack.http.post(
        "/Evaluate", json={"name": ["airfoil"], "input": [[2.4]], "config": config}
    )
    drag = airfoil.predictor.predict({"mach": 2.4}, options={"points": 80}).quantities["airfoil.cd"]
    assert reply.json() == {"output": [[pytest.approx(drag[60])]]}
    for route in ("Evaluate", "Gradient", "OutputSizes"):
        reply = stack.http.post(f"/{route}", json={"name": "nothing"})
        assert (reply.status_code, reply.json()["error"]["type"]) == (400, "ModelNotFound")


@pytest.mark.slow
def test_workers_start_in_a_folder_that_has_a_package_of_our_name(tmp_path, monkeypatch):
    (tmp_path / "romworker").mkdir()
    (tmp_path / "romworker/__init__.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    with Stack(tmp_path / "home") as stack:
        stack.wait_for_workers()
        assert stack.http.get("/readyz").status_code == 200
