"""A Python client for a romserve server (docs/client.md)."""

from romclient.client import Client
from romclient.errors import (
    AccessError,
    BusyError,
    ClientError,
    JobError,
    NotFoundError,
    RequestError,
    UnavailableError,
)
from romclient.jobs import Prediction, Snapshot, Sweep

__all__ = [
    "AccessError",
    "BusyError",
    "Client",
    "ClientError",
    "JobError",
    "NotFoundError",
    "Prediction",
    "RequestError",
    "Snapshot",
    "Sweep",
    "UnavailableError",
]
