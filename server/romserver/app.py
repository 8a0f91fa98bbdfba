"""The application, and running it."""

import logging
import socket
import sys
import threading
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import uvicorn
from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from threadpoolctl import threadpool_limits

from romcore.errors import InputError, RomserveError
from romserver.guard import Guard, is_loopback
from romserver.keys import Keys
from romserver.metrics import Timing, make_registry
from romserver.problems import MEDIA_TYPE, Problem, install_handlers
from romserver.routes import live, models, operations, predictions, searches, sweeps, umbridge
from romserver.service import Service
from romworker.settings import Settings

_STOP_SECONDS = 3  # for open streams; clients resume them elsewhere


def create_app(settings: Settings, *, exposed: bool = False) -> FastAPI:
    service = Service(settings)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        service.start()
        yield
        service.stopping.set()
        await service.events.aclose()

    problem: dict[str, Any] = {
        "description": "A problem",
        "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}},
    }
    app: FastAPI = FastAPIOffline(
        title="romserve",
        summary="Flow fields from reduced-order models.",
        version="1",
        lifespan=lifespan,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
        responses={"4XX": problem, 503: problem},
    )
    app.state.service, app.state.metrics = service, make_registry(service)
    for module in (models, predictions, sweeps, live, searches, operations):
        app.include_router(module.router)
    app.include_router(umbridge.router, prefix="/umbridge")
    app.include_router(umbridge.router, include_in_schema=False)  # the C++ client drops any path
    app.mount("/dashboard", StaticFiles(directory=operations.DASHBOARD))
    install_handlers(app)
    app.add_middleware(Guard, settings=settings, exposed=exposed)
    if settings.cors_origins:
        anything = {"allow_methods": ["*"], "allow_headers": ["*"], "expose_headers": ["*"]}
        app.add_middleware(CORSMiddleware, allow_origins=settings.cors_origins, **anything)  # type: ignore[arg-type]
    app.add_middleware(Timing, registry=app.state.metrics)
    return app


def listen(settings: Settings, host: str, port: int) -> socket.socket:
    """Take the port first, so that a refusal comes before anything else has started."""
    if not is_loopback(host) and not Keys(settings.keys_path).entries():
        raise InputError(
            f"serving on {host} needs an API key; make one with: romserve keys create NAME"
        )
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((host, port))
        listener.listen(1024)
    except OSError as error:
        listener.close()
        raise InputError(
            f"cannot listen on {host}:{port}: {error.strerror}; choose another --port"
        ) from None
    return listener


@contextmanager
def running(settings: Settings, listener: socket.socket) -> Iterator[str]:
    """Serve in a thread, and yield the URL."""
    host, port = listener.getsockname()[:2]
    threadpool_limits(1)  # streams are decoded side by side
    sys.setswitchinterval(0.001)  # a status request needs many short turns between them
    # Cutting a stream short is how a failed job is reported, and no error of the server's.
    logging.getLogger("uvicorn.error").addFilter(
        lambda record: "without completing" not in str(record.msg)
    )
    app = create_app(settings, exposed=not is_loopback(host))
    server = uvicorn.Server(
        uvicorn.Config(
            app, log_config=None, access_log=False, timeout_graceful_shutdown=_STOP_SECONDS
        )
    )
    thread = threading.Thread(target=server.run, args=([listener],))
    thread.start()
    try:
        while not server.started:
            if not thread.is_alive():
                raise RomserveError("the server did not start; see the log above")
            time.sleep(0.01)
        yield f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    finally:
        server.should_exit = True
        thread.join()
