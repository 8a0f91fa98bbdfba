"""/v1/live"""

from fastapi import APIRouter, Response

from romserver.bodies import JsonRoute
from romserver.encoding import json_response
from romserver.routes.common import Submitter, TheService
from romserver.schemas import Advance

router = APIRouter(prefix="/v1/live", tags=["live"], route_class=JsonRoute)


@router.post("")
def advance_flow(body: Advance, service: TheService, caller: Submitter) -> Response:
    """Take a flow some steps further, at once and with no job. Send the reply's `state` back."""
    return json_response(service.advance(caller, body))
