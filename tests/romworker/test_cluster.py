"""Servers and workers that share only Redis and an S3 registry."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import boto3
import pytest
import yaml
from moto.server import ThreadedMotoServer

from romclient import Client
from romcore.io.bundle.file import save_bundle
from romcore.io.registry.store import Registry
from romworker.connections import answers
from romworker.settings import Settings
from romworker.store import QUEUES
from tests.helpers import (
    ROOT,
    Stack,
    background,
    environment,
    free_port,
    need,
    romserve,
    wait_until,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def shared(tmp_path, monkeypatch):
    """The settings that name a Redis and a bucket, both on loopback."""
    need(shutil.which("redis-server"), "redis-server")
    s3, port = ThreadedMotoServer("127.0.0.1", 0, verbose=False), free_port()
    s3.start()
    endpoint = f"http://127.0.0.1:{s3.get_host_and_port()[1]}"
    variables = {
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
    }
    for name, value in (
        variables | {"ENDPOINT_URL": endpoint, "EC2_METADATA_DISABLED": "true"}
    ).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    boto3.client("s3").create_bucket(Bucket="models")
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    command = ["redis-server", "--bind", "127.0.0.1", "--port", 0, "--tls-port", port, "--save", ""]
    command += ["--tls-cert-file", certificate, "--tls-key-file", key, "--tls-auth-clients", "no"]
    url = f"rediss://:p%40ss@127.0.0.1:{port}?db=2&ssl_ca_certs={certificate}"
    with background([*command, "--requirepass", "p@ss", "--dir", tmp_path]):
        wait_until(lambda: answers(url))
        yield {"redis_url": url, "registry": f"s3://models/{tmp_path.name}", "lease_seconds": 3}
    s3.stop()


@pytest.fixture
def worker(tmp_path, shared):
    def start(name, *flags, **changes):
        stray = {"CELERY_BROKER_URL": "memory://"}
        return background(
            [sys.executable, "-m", "romcli", "worker", *flags],
            environment(tmp_path / name, **shared | changes) | stray,
        )

    return start


def test_a_server_and_a_worker_die_in_mid_sweep(tmp_path, shared, worker, airfoil):
    points = [{"mach": 2.2}, {"mach": 2.7}] * 300
    with ExitStack() as running:
        doomed, _ = (running.enter_context(worker(name, "--concurrency=1")) for name in "cd")
        stacks = [
            running.enter_context(Stack(tmp_path / name, workers=0, **shared)) for name in "ab"
        ]
        first, second = (running.enter_context(Client(stack.url)) for stack in stacks)
        first.publish(airfoil.bundle)
        stacks[0].wait_for_workers(2)
        sweep = second.existing_sweep(first.sweep("airfoil", points=points).id)
        wait_until(lambda: sweep.status()["counts"]["succeeded"] > 40)
        for process in (*doomed.children(), doomed, stacks[0].process):
            process.kill()
        assert sweep.status()["status"] == "running"
        assert sweep.wait(timeout=120)["counts"]["succeeded"] == len(points)
        exact = [airfoil.predictor.predict(own).quantities["airfoil.cd"][-1] for own in points[:2]]
        found = [row["quantities"]["airfoil.cd"] for row in sweep.results()]
        assert found == pytest.approx(exact * 300, rel=1e-6)


def test_a_worker_with_another_registry_fails_nothing(tmp_path, shared, worker, airfoil, manoeuvre):
    Registry(str(tmp_path / "other"), tmp_path).publish(manoeuvre.bundle)
    with (
        worker("lost", "--concurrency=1", registry=tmp_path / "other"),
        Stack(tmp_path / "a", workers=0, **shared) as stack,
        Client(stack.url) as client,
    ):
        client.publish(airfoil.bundle)
        stack.wait_for_workers()
        sweep = client.sweep("airfoil", sampling={"count": 40})
        wait_until(lambda: "registry" in (sweep.status()["stalled"] or ""))
        assert str(tmp_path) not in str(sweep.status())
        with worker("sound", "--concurrency=1"):
            assert sweep.wait(timeout=120)["counts"]["succeeded"] == 40


def test_wrong_settings_stop_a_start_with_their_cause(tmp_path, shared):
    unverified = shared["redis_url"].partition("&")[0]
    for command, change, words in [
        ("worker", {"registry": "s3://modles/registry"}, "modles"),
        ("models", {"registry": "s3://modles/registry"}, "modles"),
        ("serve", {"redis_url": unverified}, "certificate verify failed"),
    ]:
        result = romserve(tmp_path, command, **shared | change)
        assert result.returncode != 0
        assert words in result.stderr
        assert "p%40ss" not in result.stderr


def test_racing_publishers_each_get_a_version(tmp_path, shared, airfoil):
    def publish(number):
        path = tmp_path / f"{number}.rom"
        save_bundle(replace(airfoil.predictor.model, card=airfoil.card | {"notes": [number]}), path)
        return Registry(shared["registry"], tmp_path / number).publish(path)["version"]

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(publish, "abcd")) == [1, 2, 3, 4]


def test_two_servers_and_two_workers_one_of_them_in_torch(tmp_path, shared, worker, airfoil):
    grid = {"mach": {"low": 2, "high": 3, "count": 20}}
    with ExitStack() as running:
        running.enter_context(worker("cpu", "--concurrency=1"))
        torch_worker = running.enter_context(worker("gpu", "--device=cpu"))
        stacks = [
            running.enter_context(Stack(tmp_path / name, workers=0, **shared)) for name in "ab"
        ]
        first, second = (running.enter_context(Client(stack.url)) for stack in stacks)
        assert first.publish(airfoil.bundle)["version"] == 1
        assert "airfoil@1" in romserve(tmp_path / "elsewhere", "models", **shared).stdout

        job = second.prediction(first.predict("airfoil", {"mach": 2.5}).id)
        [last] = job.snapshots(["p"], start=120)
        assert last.fields["p"] == pytest.approx(
            airfoil.predictor.predict({"mach": 2.5}).field("p")[-1], rel=1e-5
        )
        assert (tmp_path / f"cpu/cache/{airfoil.predictor.digest}.rom").exists()

        stacks[0].wait_for_workers(2)
        in_torch = second.sweep("airfoil", grid=grid)
        in_torch.wait(timeout=120)
        torch_worker.kill()
        compiled = first.sweep("airfoil", grid=grid)
        compiled.wait(timeout=120)
        for ours, theirs in zip(in_torch.results(), compiled.results(), strict=True):
            assert (ours["device"], theirs.get("device")) == ("cpu", None)
            assert ours["quantities"] == pytest.approx(theirs["quantities"], abs=1e-4)


def test_the_deployment_files_name_real_settings_queues_and_flags(tmp_path):
    def nodes(node):
        yield node
        for child in (
            node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
        ):
            yield from nodes(child)

    tables = [
        node
        for path in (ROOT / "deploy").rglob("*.yaml")
        for node in nodes(list(yaml.safe_load_all(path.read_text())))
        if isinstance(node, dict)
    ]
    variables = {
        word
        for table in tables
        for word in (*table, table.get("name"))
        if str(word).startswith("ROMSERVE_")
    }
    assert (
        {"ROMSERVE_REDIS_URL"}
        <= variables
        <= {f"ROMSERVE_{name.upper()}" for name in Settings.model_fields}
    )
    assert {table["listName"] for table in tables if "listName" in table} == set(QUEUES.values())
    commands = [
        c
        for table in tables
        for c in (table.get("args"), table.get("command"))
        if c and c[0] in ("serve", "worker")
    ]
    assert len(commands) == 6
    for command in commands:
        assert romserve(tmp_path, *command, "--help").returncode == 0
