"""A flow on a server that is advanced a few steps at a time."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from romclient.errors import ResultWarning
from romclient.transport import Transport, encode


class LiveFlow:
    """It holds its own state, so there is nothing to close, and it outlives a server's restart."""

    def __init__(self, transport: Transport, body: dict[str, Any]) -> None:
        self._transport, self._body = transport, body
        self.parameters: dict[str, float] = dict(body["parameters"])
        self.step, self.time = 0, 0.0

    def advance(
        self,
        parameters: Mapping[str, float] | None = None,
        *,
        steps: int = 1,
        fields: Sequence[str] = (),
    ) -> dict[str, Any]:
        """Go on by `steps` saved steps, over which the parameters move evenly to new values.

        Gives `quantities` at each of those steps, `fields` at the last, and `warnings`.
        """
        wanted = self.parameters | dict(parameters or {})
        names = [fields] if isinstance(fields, str) else list(fields)
        body = self._body | {"first": None if "state" in self._body else self.parameters}
        content = encode(body | {"parameters": wanted, "steps": steps, "fields": names})
        headers = {"Content-Type": "application/json"}
        reply = self._transport.call("POST", "/v1/live", content=content, headers=headers).json()
        self._body |= {"model": reply["model"], "state": reply.pop("state")}
        self.parameters, self.step, self.time = wanted, reply["step"], reply["time"]
        for part in ("fields", "quantities"):
            reply[part] = {name: np.array(values) for name, values in reply[part].items()}
        for text in reply["warnings"]:
            warnings.warn(text, ResultWarning, stacklevel=2)
        return dict(reply)
