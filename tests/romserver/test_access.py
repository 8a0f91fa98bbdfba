"""Keys and limits, on a server with no worker, so that jobs stay queued."""

from contextlib import ExitStack
from functools import partial

import httpx
import pytest

from romclient import AccessError, BusyError, Client
from romserver.keys import RIGHTS, Keys
from tests.helpers import Stack, romserve, wait_until

BODY = {"model": "airfoil", "parameters": {"mach": 2.5}}


@pytest.fixture(scope="module")
def locked(tmp_path_factory, registry):
    home = tmp_path_factory.mktemp("locked")
    keys = Keys(home / "keys.json")
    rights = {"all": list(RIGHTS), "other": ["predict"], "reader": ["read"]}
    secrets = {name: keys.create(name, given) for name, given in rights.items()}
    limits = {"max_queued": 3, "max_streams": 2, "result_seconds": 1, "max_queued_points": 32}
    with Stack(
        home, workers=0, registry=registry, cors_origins="https://app.example", **limits
    ) as stack:
        stack.secrets = secrets
        stack.of = {name: {"Authorization": f"Bearer {secret}"} for name, secret in secrets.items()}
        yield stack


def test_keys_are_needed_hashed_limited_and_revocable(locked):
    http = locked.http
    assert [
        http.get(path).status_code
        for path in ("/v1/models", "/umbridge/Info", "/metrics", "/healthz", "/")
    ] == [401, 401, 401, 200, 200]
    assert http.get("/v1/models", headers={"Authorization": "Bearer rs_wrong"}).status_code == 401
    assert http.get("/umbridge/Info", auth=("any", locked.secrets["reader"])).status_code == 200
    assert http.post("/v1/predictions", json=BODY, headers=locked.of["reader"]).status_code == 403
    assert http.post("/v1/models", content=b"x", headers=locked.of["other"]).status_code == 403
    assert not any(
        secret in (locked.home / "keys.json").read_text() for secret in locked.secrets.values()
    )

    secret = romserve(locked.home, "keys", "create", "brief").stdout.strip()
    with Client(locked.url, key=secret) as client:
        assert client.model("airfoil")["version"] == 1
        assert romserve(locked.home, "keys", "revoke", "brief").returncode == 0
        with pytest.raises(AccessError, match="needs a valid API key"):
            client.models()


def test_a_key_sees_its_own_jobs_which_expire(locked):
    http, own = locked.http, locked.of["all"]
    path = http.post("/v1/predictions", json=BODY, headers=own).headers["Location"]
    for method, route in [
        ("GET", ""),
        ("GET", "/snapshots"),
        ("GET", "/events"),
        ("POST", "/cancel"),
        ("DELETE", ""),
    ]:
        assert http.request(method, path + route, headers=locked.of["other"]).status_code == 404
    assert http.get(path, headers=own).json()["status"] == "queued"
    assert http.post(f"{path}/cancel", headers=own).json()["status"] == "cancelled"
    wait_until(lambda: http.get(path, headers=own).status_code == 404)


def test_full_queues_and_too_many_streams_get_429(locked):
    with Client(locked.url, key=locked.secrets["all"], retry_seconds=0) as client:
        jobs = [client.predict("airfoil", {"mach": 2.5}) for _ in range(3)]
        with pytest.raises(BusyError, match="at most 3 waiting predictions"):
            client.predict("airfoil", {"mach": 2.5})
        with pytest.raises(BusyError, match="at most 32 waiting points"):
            client.sweep("airfoil", sampling={"count": 33})
        with ExitStack() as streams:
            route = f"/v1/predictions/{jobs[0].id}/events"
            opened = [
                streams.enter_context(locked.http.stream("GET", route, headers=locked.of["all"]))
                for _ in range(3)
            ]
            assert [response.status_code for response in opened] == [200, 200, 429]
        wait_until(
            lambda: (
                "romserve_open_streams 0.0"
                in locked.http.get("/metrics", headers=locked.of["all"]).text
            )
        )
        for job in jobs:
            job.delete()


def test_cors_follows_the_setting(locked):
    for origin, allowed in [
        ("https://app.example", "https://app.example"),
        ("https://else.example", None),
    ]:
        response = locked.http.options(
            "/v1/predictions", headers={"Origin": origin, "Access-Control-Request-Method": "POST"}
        )
        assert response.headers.get("Access-Control-Allow-Origin") == allowed


def test_binding_beyond_loopback_needs_a_key(tmp_path):
    result = romserve(tmp_path, "serve", "--host", "0.0.0.0")
    assert (result.returncode, result.stderr) == (
        1,
        "error: serving on 0.0.0.0 needs an API key; make one with: romserve keys create NAME\n",
    )


def test_the_job_store_is_private_and_has_one_server(locked):
    assert (locked.home / "valkey").stat().st_mode & 0o777 == 0o700
    assert locked.child("valkey").net_connections("inet") == []
    assert "another romserve is serving" in romserve(locked.home, "serve", "--port", "0").stderr


def test_cancelled_sweeps_and_abandoned_calls_free_their_places(locked):
    with Client(locked.url, key=locked.secrets["all"], retry_seconds=0) as client:
        for _ in range(4):
            client.sweep("airfoil", sampling={"count": 32}).cancel()
    call = {"json": {"name": "airfoil", "input": [[2.5]]}, "headers": locked.of["all"]}
    for _ in range(4):
        with pytest.raises(httpx.ReadTimeout):  # with the places taken, it would get 429 at once
            locked.http.post("/Evaluate", timeout=0.4, **call)
        metrics = partial(locked.http.get, "/metrics", headers=locked.of["all"])
        wait_until(lambda get=metrics: "romserve_open_streams 0.0" in get().text)


def test_with_no_worker_the_status_and_the_client_say_so(locked):
    with Client(locked.url, key=locked.secrets["all"]) as client:
        job = client.predict("airfoil", {"mach": 2.5})
        assert "no worker" in job.status()["stalled"]
        with pytest.raises(TimeoutError, match="no worker"):
            job.wait(timeout=0.1)
        job.delete()
