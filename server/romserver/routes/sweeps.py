"""/v1/sweeps"""

import json
from typing import Annotated

from fastapi import APIRouter, Query, Response

from romcore.io.inputs.sweeps import MAX_POINTS
from romcore.predict.sweeps import as_table
from romserver.bodies import JsonRoute
from romserver.encoding import csv_response, wants_csv
from romserver.routes.common import (
    Accept,
    IdempotencyKey,
    Offset,
    PageSize,
    Submitter,
    TableFormat,
    TheService,
)
from romserver.schemas import Accepted, JobPage, NewSweep, SweepStatus

router = APIRouter(prefix="/v1/sweeps", tags=["sweeps"], route_class=JsonRoute)


@router.post("", status_code=202)
def submit_sweep(
    body: NewSweep,
    response: Response,
    service: TheService,
    caller: Submitter,
    idempotency_key: IdempotencyKey = None,
) -> Accepted:
    job = service.job(caller, "sweep", service.submit_sweep(caller, body, idempotency_key))
    response.headers["Location"] = f"{router.prefix}/{job.id}"
    return Accepted.model_validate(job, from_attributes=True)


@router.get("")
def list_sweeps(
    service: TheService, caller: Submitter, offset: Offset = 0, limit: PageSize = 50
) -> JobPage:
    """The caller's own, newest first."""
    return service.jobs(caller, "sweep", offset, limit)


@router.get("/{id}")
def sweep_status(id: str, service: TheService, caller: Submitter) -> SweepStatus:
    """A sweep has succeeded once every point has ended; `counts` and `warnings` say how."""
    return service.sweep_status(service.job(caller, "sweep", id))


@router.get("/{id}/results", responses={200: {"content": {"text/csv": {}}}})
def sweep_results(
    id: str,
    service: TheService,
    caller: Submitter,
    table_format: TableFormat = None,
    offset: Annotated[int, Query(ge=0, le=MAX_POINTS)] = 0,
    limit: Annotated[int, Query(ge=1, le=MAX_POINTS)] = MAX_POINTS,
    accept: Accept = "",
) -> Response:
    """A row for each point, in order, at any time."""
    rows = list(service.store.rows(service.job(caller, "sweep", id), offset, limit))
    if wants_csv(table_format, accept):
        return csv_response(as_table(rows), id)
    lines = ",".join(json.dumps(row) for row in rows)  # row by row, so that other threads get turns
    return Response(f'{{"rows":[{lines}]}}', media_type="application/json")


@router.post("/{id}/cancel")
def cancel_sweep(id: str, service: TheService, caller: Submitter) -> SweepStatus:
    """Stop the sweep, and keep the rows that it has."""
    service.store.cancel(service.job(caller, "sweep", id).id)
    return sweep_status(id, service, caller)


@router.delete("/{id}", status_code=204)
def delete_sweep(id: str, service: TheService, caller: Submitter) -> None:
    service.store.delete(service.job(caller, "sweep", id).id)
