"""Servers and workers that share only Redis and an S3 registry."""

import shutil
import sys
from contextlib import ExitStack

import boto3
import pytest
import yaml
from moto.server import ThreadedMotoServer

from romclient import Client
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
    with background(
        ["redis-server", "--bind", "127.0.0.1", "--port", port, "--dir", tmp_path, "--save", ""]
    ):
        wait_until(lambda: answers(f"redis://127.0.0.1:{port}"))
        yield {
            "redis_url": f"redis://127.0.0.1:{port}/0",
            "registry": "s3://models/registry",
            "lease_seconds": 3,
        }
    s3.stop()


def test_two_servers_and_two_workers_one_of_them_in_torch(tmp_path, shared, airfoil):
    def worker(name, *flags):
        return background(
            [sys.executable, "-m", "romcli", "worker", *flags],
            environment(tmp_path / name, **shared),
        )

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
