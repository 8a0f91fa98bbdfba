"""The jobs of many solves and one result: /v1/calibrations, /v1/optimisations, /v1/sensitivities"""

from typing import Any

from fastapi import APIRouter, Response

from romserver import schemas
from romserver.bodies import JsonRoute
from romserver.routes.common import IdempotencyKey, Offset, PageSize, Submitter, TheService
from romserver.schemas import Accepted, JobPage

router = APIRouter(route_class=JsonRoute)


def _add_routes(kind: str, plural: str, new: Any, status: Any) -> None:
    path, shared = f"/v1/{plural}", dict[str, Any](tags=[plural])

    @router.post(path, status_code=202, name=f"submit_{kind}", **shared)
    def submit(
        body: new,
        response: Response,
        service: TheService,
        caller: Submitter,
        idempotency_key: IdempotencyKey = None,
    ) -> Accepted:
        job_id = service.submit_search(caller, kind, body, idempotency_key)
        response.headers["Location"] = f"{path}/{job_id}"
        return Accepted.model_validate(service.job(caller, kind, job_id), from_attributes=True)

    @router.get(path, name=f"list_{plural}", **shared)
    def listed(
        service: TheService, caller: Submitter, offset: Offset = 0, limit: PageSize = 50
    ) -> JobPage:
        """The caller's own, newest first."""
        return service.jobs(caller, kind, offset, limit)

    @router.get(path + "/{id}", name=f"{kind}_status", response_model=status, **shared)
    def read(id: str, service: TheService, caller: Submitter) -> dict[str, Any]:
        return service.search_status(service.job(caller, kind, id))

    @router.post(path + "/{id}/cancel", name=f"cancel_{kind}", response_model=status, **shared)
    def cancel(id: str, service: TheService, caller: Submitter) -> dict[str, Any]:
        service.store.cancel(service.job(caller, kind, id).id)
        return read(id, service, caller)

    @router.delete(path + "/{id}", status_code=204, name=f"delete_{kind}", **shared)
    def delete(id: str, service: TheService, caller: Submitter) -> None:
        service.store.delete(service.job(caller, kind, id).id)


_add_routes("calibration", "calibrations", schemas.NewCalibration, schemas.CalibrationStatus)
_add_routes("optimisation", "optimisations", schemas.NewOptimisation, schemas.OptimisationStatus)
_add_routes("sensitivity", "sensitivities", schemas.NewSensitivity, schemas.SensitivityStatus)
