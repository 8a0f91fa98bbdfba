"""/v1/calibrations"""

from fastapi import APIRouter, Response

from romserver.bodies import JsonRoute
from romserver.routes.common import IdempotencyKey, Offset, PageSize, Submitter, TheService
from romserver.schemas import Accepted, CalibrationStatus, JobPage, NewCalibration

router = APIRouter(prefix="/v1/calibrations", tags=["calibrations"], route_class=JsonRoute)


@router.post("", status_code=202)
def submit_calibration(
    body: NewCalibration,
    response: Response,
    service: TheService,
    caller: Submitter,
    idempotency_key: IdempotencyKey = None,
) -> Accepted:
    job_id = service.submit_calibration(caller, body, idempotency_key)
    response.headers["Location"] = f"{router.prefix}/{job_id}"
    return Accepted.model_validate(service.job(caller, "calibration", job_id), from_attributes=True)


@router.get("")
def list_calibrations(
    service: TheService, caller: Submitter, offset: Offset = 0, limit: PageSize = 50
) -> JobPage:
    """The caller's own, newest first."""
    return service.jobs(caller, "calibration", offset, limit)


@router.get("/{id}")
def calibration_status(id: str, service: TheService, caller: Submitter) -> CalibrationStatus:
    return service.calibration_status(service.job(caller, "calibration", id))


@router.post("/{id}/cancel")
def cancel_calibration(id: str, service: TheService, caller: Submitter) -> CalibrationStatus:
    service.store.cancel(service.job(caller, "calibration", id).id)
    return calibration_status(id, service, caller)


@router.delete("/{id}", status_code=204)
def delete_calibration(id: str, service: TheService, caller: Submitter) -> None:
    service.store.delete(service.job(caller, "calibration", id).id)
