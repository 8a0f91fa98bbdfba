import subprocess
import sys

import numpy as np
import pytest

from romclient import Client, JobError, NotFoundError, RequestError, UnavailableError
from tests.helpers import free_port, relative_error


def test_snapshots_quantities_and_restarts(client, manoeuvre):
    schedule = {"mach": {"times": np.array([0, 0.5]), "values": np.array([2.2, 2.4])}}
    local = manoeuvre.predictor.predict(schedule, steps=150)
    first = client.predict("manoeuvre", schedule)
    assert first.quantities()["airfoil.cd"] == pytest.approx(
        local.quantities["airfoil.cd"][:101], abs=1e-5
    )
    snapshots = list(
        client.predict("manoeuvre", schedule, steps=150, start=(first, 60)).snapshots(
            ["U"], every=30
        )
    )
    assert [snapshot.step for snapshot in snapshots] == [60, 90, 120, 150]
    assert (
        relative_error([snapshot.fields["U"] for snapshot in snapshots], local.field("U")[60::30])
        < 1e-5
    )
    [state] = first.snapshots(["U", "p", "T"], start=100)
    [last] = client.predict("manoeuvre", schedule, steps=150, start=(state.fields, 100)).snapshots(
        ["p"], start=150
    )
    assert relative_error(last.fields["p"], local.field("p")[150]) < 1e-3


def test_errors_are_typed_and_carry_the_servers_message(client):
    with pytest.raises(NotFoundError, match="unknown model 'wing'"):
        client.model("wing")
    with pytest.raises(RequestError, match="finite") as refused:
        client.predict("airfoil", {"mach": float("inf")})
    assert refused.value.problem["field"] == "parameters.mach"
    with pytest.raises(JobError, match=r"the solve .* at step \d+"):
        list(client.predict("airfoil", {"mach": 0.05}).snapshots())
    with pytest.raises(UnavailableError, match="connection to"):
        Client(f"http://127.0.0.1:{free_port()}", retry_seconds=0.2).models()


def test_the_client_loads_no_numerics():
    check = (
        "import sys, romclient; sys.exit(bool({'numba', 'torch', 'romcore'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
