"""Probes, metrics, and the dashboard's page."""

from pathlib import Path

from fastapi import APIRouter, Request, Response
from fastapi.responses import FileResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from romserver.routes.common import Reader, TheService

DASHBOARD = Path(__file__).parent.parent / "dashboard"
router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def alive() -> dict[str, str]:
    return {"status": "ok"}


@router.get("/readyz")
def ready(service: TheService) -> dict[str, int | str]:
    """The job store and the registry answer. With no worker, jobs are accepted and wait."""
    workers = service.store.workers("cpu") + service.store.workers("gpu")
    return {"status": "ok", "workers": workers, "models": len(service.registry.names())}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(request: Request, caller: Reader) -> Response:
    return Response(generate_latest(request.app.state.metrics), media_type=CONTENT_TYPE_LATEST)


@router.get("/", include_in_schema=False)
async def dashboard() -> FileResponse:
    policy = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"
    return FileResponse(DASHBOARD / "index.html", headers={"Content-Security-Policy": policy})
