"""A Python client for a romserve server (docs/python.md)."""

from romclient.client import Client
from romclient.errors import (
    AccessError,
    BusyError,
    ClientError,
    JobError,
    JobWarning,
    NotFoundError,
    RequestError,
    ResultWarning,
    UnavailableError,
)
from romclient.jobs import Calibration, Optimisation, Prediction, Sensitivity, Snapshot, Sweep
from romclient.live import LiveFlow

__all__ = [
    "AccessError",
    "BusyError",
    "Calibration",
    "Client",
    "ClientError",
    "JobError",
    "JobWarning",
    "LiveFlow",
    "NotFoundError",
    "Optimisation",
    "Prediction",
    "RequestError",
    "ResultWarning",
    "Sensitivity",
    "Snapshot",
    "Sweep",
    "UnavailableError",
]
