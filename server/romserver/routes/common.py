"""What routes ask FastAPI for."""

from typing import Annotated, Any, Literal

from fastapi import Depends, Header, Query, Request, Security
from fastapi.security import HTTPBearer
from starlette.exceptions import HTTPException

from romserver.keys import Caller
from romserver.service import Service

_BEARER = HTTPBearer(auto_error=False)  # for the OpenAPI page; the guard has checked the key


async def _service(request: Request) -> Service:
    return request.app.state.service


def _having(*rights: str) -> Any:
    async def caller(request: Request, _: Annotated[Any, Security(_BEARER)]) -> Caller:
        known: Caller = request.scope["caller"]
        if known.rights.isdisjoint(rights):
            raise HTTPException(403, f"this key lacks the right to {rights[0]}")
        return known

    return Depends(caller)


TheService = Annotated[Service, Depends(_service)]
Reader = Annotated[Caller, _having("read")]
Submitter = Annotated[Caller, _having("predict")]
Publisher = Annotated[Caller, _having("publish")]

IdempotencyKey = Annotated[
    str | None, Header(max_length=255, description="A repeat gets the first job.")
]
Accept = Annotated[str, Header(include_in_schema=False)]
TableFormat = Annotated[Literal["json", "csv"] | None, Query(alias="format")]
ViewNames = Annotated[
    list[str], Query(description="slice, slice:y=0.1 or surface:PATCH", default_factory=list)
]


Offset = Annotated[int, Query(ge=0, le=2**31)]
PageSize = Annotated[int, Query(ge=1, le=1000)]
