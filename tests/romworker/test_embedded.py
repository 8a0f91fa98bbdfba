import pytest

from romworker.connections import connect
from romworker.embedded import embedded_valkey, packaged_valkey, valkey_binary


@pytest.mark.parametrize(
    ("script", "taken"),
    [
        ("echo Valkey server v=9.1.0 sha=0", True),
        ("echo Valkey server v=10.0.0 sha=0", True),
        ("echo Valkey server v=8.1.1 sha=0", False),
        ("exit 127", False),
    ],
)
def test_an_installed_valkey_is_taken_if_it_is_new_enough(tmp_path, monkeypatch, script, taken):
    installed = tmp_path / "valkey-server"
    installed.write_text(f"#!/bin/sh\n{script}\n")
    installed.chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert valkey_binary() == (installed if taken else packaged_valkey())


def test_what_the_packaged_valkey_stored_opens_in_the_one_that_is_chosen(tmp_path, monkeypatch):
    with monkeypatch.context() as changes:
        changes.setenv("PATH", "")
        with embedded_valkey(tmp_path) as url, connect(url) as client:
            client.rpush("queue", "first", "second")
    with embedded_valkey(tmp_path) as url, connect(url) as client:
        assert client.llen("queue") == 2
