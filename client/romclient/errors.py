"""The client's errors. Each carries the server's own message."""

from typing import Any

import httpx


class ClientError(Exception):
    """`problem` is the server's RFC 9457 document, if it sent one."""

    def __init__(self, message: str, problem: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.problem = problem or {}


class RequestError(ClientError):
    """The server refused the request as it stands."""


class NotFoundError(RequestError):
    """There is no such model or job."""


class AccessError(ClientError):
    """The API key is missing, unknown, or lacks the right."""


class JobError(ClientError):
    """The job failed or was cancelled."""


class UnavailableError(ClientError):
    """The server could not be reached, or could not answer, for as long as the client waits."""


class BusyError(UnavailableError):
    """A limit on queued jobs or open streams stayed reached."""


_BY_STATUS = {401: AccessError, 403: AccessError, 404: NotFoundError, 409: JobError, 429: BusyError}


def from_response(response: httpx.Response) -> ClientError:
    try:
        problem = dict(response.json())
    except (ValueError, TypeError):
        problem = {}
    kind = _BY_STATUS.get(
        response.status_code, RequestError if response.is_client_error else UnavailableError
    )
    return kind(problem.get("detail") or f"{response.url} answered {response.status_code}", problem)


class JobWarning(UserWarning):
    """No worker takes a job, or points of a sweep failed or warn."""


class ResultWarning(JobWarning):
    """A result is doubtful: it is an extrapolation, say, or its estimated error is large."""
