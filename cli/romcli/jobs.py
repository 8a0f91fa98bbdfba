"""jobs: what one has asked a server for."""

import json
from typing import Annotated, Literal, get_args

from typer import Option

from romcli.flags import AsJson, Server, connect
from romcli.output import print_table

_Kind = Literal["prediction", "sweep", "calibration", "optimisation", "sensitivity"]


def jobs(
    kind: Annotated[_Kind | None, Option()] = None,
    limit: Annotated[int, Option(min=1, max=1000)] = 20,
    server: Server = None,
    as_json: AsJson = False,
) -> None:
    """List your jobs, newest first; by default on the server at port 8000 of this machine."""
    with connect(server or "http://127.0.0.1:8000") as client:
        found = [
            job
            for own in ([kind] if kind else get_args(_Kind))
            for job in client.jobs(own, limit=limit)
        ]
    found = sorted(found, key=lambda job: job["created"], reverse=True)[:limit]
    if as_json:
        print(json.dumps(found, indent=1))
        return
    names = ["id", "kind", "model", "status"]
    print_table(
        [*names, "created, UTC"], ([*map(job.get, names), job["created"][:19]] for job in found)
    )
