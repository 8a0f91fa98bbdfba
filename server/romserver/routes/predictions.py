"""/v1/predictions"""

from typing import Annotated, Literal

from fastapi import APIRouter, Header, Query, Response

from romcore.io.export.archive import EXPORTERS, zip_stream
from romcore.io.export.frames import Frames
from romcore.io.inputs.schemas import MAX_STEPS
from romcore.predict.fields import FieldDecoder, check_fields
from romserver.bodies import JsonRoute
from romserver.encoding import (
    ARROW,
    NDJSON,
    ArrowEncoder,
    NdjsonEncoder,
    csv_response,
    json_response,
    wants_csv,
)
from romserver.routes.common import (
    Accept,
    IdempotencyKey,
    Offset,
    PageSize,
    Submitter,
    TableFormat,
    TheService,
    ViewNames,
)
from romserver.schemas import Accepted, JobPage, NewPrediction, PredictionStatus
from romserver.streaming import Stream, event_chunks, in_thread, snapshot_chunks
from romworker.records import ENDED

router = APIRouter(prefix="/v1/predictions", tags=["predictions"], route_class=JsonRoute)
Fields = Annotated[
    list[str],
    Query(
        description="Names, repeated or separated by commas; by default all.", default_factory=list
    ),
]
Last = Annotated[bool, Query(description="Give the last step too, whatever the stride.")]
Every = Annotated[int, Query(ge=1, le=MAX_STEPS, description="The stride between steps.")]
FirstStep = Annotated[
    int | None, Query(ge=0, le=2 * MAX_STEPS, description="The first step to send.")
]


def _names(fields: list[str]) -> list[str]:
    return " ".join(fields).replace(",", " ").split()


@router.post("", status_code=202)
def submit_prediction(
    body: NewPrediction,
    response: Response,
    service: TheService,
    caller: Submitter,
    idempotency_key: IdempotencyKey = None,
) -> Accepted:
    job = service.job(
        caller, "prediction", service.submit_prediction(caller, body, idempotency_key)
    )
    response.headers["Location"] = f"{router.prefix}/{job.id}"
    return Accepted.model_validate(job, from_attributes=True)


@router.get("")
def list_predictions(
    service: TheService, caller: Submitter, offset: Offset = 0, limit: PageSize = 50
) -> JobPage:
    """The caller's own, newest first."""
    return service.jobs(caller, "prediction", offset, limit)


@router.get("/{id}")
def prediction_status(id: str, service: TheService, caller: Submitter) -> PredictionStatus:
    return service.prediction_status(service.job(caller, "prediction", id))


@router.get(
    "/{id}/snapshots",
    response_class=Response,
    responses={200: {"content": {NDJSON: {}, ARROW: {}}}},
)
def stream_snapshots(
    id: str,
    service: TheService,
    caller: Submitter,
    view: ViewNames,
    fields: Fields,
    every: Every = 1,
    start: FirstStep = None,
    last: Last = False,
    accept: Accept = "",
) -> Response:
    """Fields as the job finds them. If it fails, the connection is cut after an `error` line."""
    job = service.job(caller, "prediction", id)
    if job.status in ("failed", "cancelled"):
        raise service.unfinished(job)
    request = service.request(job)
    names, steps = (
        check_fields(request.model, _names(fields)),
        request.chosen_steps(every, start, last=last),
    )
    cells = service.views.cells(job.digest, request, view)
    count = request.model.problem.mesh.n_cells if cells is None else len(cells)
    encoder = ArrowEncoder(request.model, names, count) if ARROW in accept else NdjsonEncoder()
    chunks = snapshot_chunks(service, job, FieldDecoder(request, cells), names, steps, encoder)
    stalled = {"Stalled": text} if (text := service.dispatcher.stall(job)) else {}
    return Stream(service, chunks, encoder.media_type, Snapshot_Count=str(len(steps)), **stalled)


@router.get(
    "/{id}/events",
    response_class=Response,
    responses={200: {"content": {"text/event-stream": {}}}, 204: {}},
)
def stream_events(
    id: str,
    service: TheService,
    caller: Submitter,
    last_event_id: Annotated[str, Header(pattern=r"^[0-9]{1,18}-[0-9]{1,18}$")] = "0-0",
) -> Response:
    """After the last event it answers 204, which tells a browser not to connect again."""
    job = service.job(caller, "prediction", id)
    if job.status in ENDED and not service.store.has_events_after(id, last_event_id):
        return Response(status_code=204)
    return Stream(service, event_chunks(service, job, last_event_id), "text/event-stream")


@router.get("/{id}/quantities", responses={200: {"content": {"text/csv": {}}}})
def quantity_series(
    id: str,
    service: TheService,
    caller: Submitter,
    table_format: TableFormat = None,
    accept: Accept = "",
) -> Response:
    """Time, residual, forces and probes at every step so far, as columns."""
    columns = service.series(service.job(caller, "prediction", id))
    if wants_csv(table_format, accept):
        return csv_response(
            [list(columns), *zip(*(c.tolist() for c in columns.values()), strict=True)], id
        )
    return json_response(columns)


@router.get("/{id}/samples")
def sample_cells(id: str, service: TheService, caller: Submitter) -> Response:
    """The cells on which each run of steps was solved, and their centres."""
    job = service.job(caller, "prediction", id)
    mesh = service.models.get(job.digest).model.problem.mesh
    samples = [
        {
            "first": p.first,
            "last": p.first + len(p.latent) - 1,
            "cells": p.cells,
            "centres": mesh.geometry_of(p.cells).cell_centres,
        }
        for p in service.store.pieces(id)
        if p.cells is not None and len(p.cells)
    ]
    return json_response({"samples": samples})


@router.get(
    "/{id}/export", response_class=Response, responses={200: {"content": {"application/zip": {}}}}
)
def export_files(
    id: str,
    service: TheService,
    caller: Submitter,
    fields: Fields,
    export_format: Annotated[Literal["vtk", "openfoam"], Query(alias="format")] = "vtk",
    every: Every = 1,
    start: FirstStep = None,
    last: Last = True,
) -> Response:
    """A finished prediction as a zip of ParaView files or OpenFOAM time folders."""
    job = service.job(caller, "prediction", id)
    if job.status != "succeeded":
        raise service.unfinished(job)
    frames = Frames(
        service.request(job), service.trajectory(job).latent, _names(fields), every, start, last
    )
    chunks = in_thread(zip_stream(EXPORTERS[export_format](frames)))
    return Stream(
        service, chunks, "application/zip", Content_Disposition=f'attachment; filename="{id}.zip"'
    )


@router.post("/{id}/cancel")
def cancel_prediction(id: str, service: TheService, caller: Submitter) -> PredictionStatus:
    """Stop the job. One that has ended stays as it is."""
    service.store.cancel(service.job(caller, "prediction", id).id)
    return prediction_status(id, service, caller)


@router.delete("/{id}", status_code=204)
def delete_prediction(id: str, service: TheService, caller: Submitter) -> None:
    service.store.delete(service.job(caller, "prediction", id).id)
