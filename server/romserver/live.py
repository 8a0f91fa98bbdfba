"""Live flows. A caller holds its flow's state, so any server can take the next step.

A server also keeps the solver's history for a while, with which the steps join exactly.
"""

import threading
import uuid
from typing import Any

from cachetools import TTLCache

from romcore.predict.fields import FieldDecoder, check_fields
from romcore.predict.live import LiveFlow
from romcore.predict.predictor import Predictor
from romcore.predict.request import Query
from romcore.predict.sweeps import trust
from romserver.keys import Caller
from romserver.schemas import Advance
from romserver.views import Views
from romworker.settings import Settings


class LiveFlows:
    def __init__(self, settings: Settings, views: Views) -> None:
        self._views, self._lock = views, threading.Lock()
        self._flows: TTLCache[Any, LiveFlow] = TTLCache(settings.max_streams, settings.live_seconds)

    def count(self) -> int:
        """Those that are kept. Counting frees those that were abandoned."""
        with self._lock:
            self._flows.expire()
            return len(self._flows)

    def advance(
        self, caller: Caller, predictor: Predictor, name: str, body: Advance
    ) -> dict[str, Any]:
        first = body.state.first if body.state else body.first or body.parameters
        options = body.options.model_dump(exclude_unset=True)
        query = Query(parameters=dict(first), options=options, quantities=body.quantities)
        whose = caller.id, predictor.digest, query.model_dump_json()
        with self._lock:
            flow = self._flows.pop((*whose, body.state.key), None) if body.state else None
        flow = flow or LiveFlow(predictor, query, body.state)
        names = check_fields(predictor.model, body.fields) if body.fields else []
        leg = flow.advance(body.parameters, steps=body.steps)
        state = flow.standing().model_dump() | {"key": uuid.uuid4().hex, "first": first}
        with self._lock:
            self._flows[*whose, state["key"]] = flow
        cells = (
            self._views.cells(predictor.digest, leg.request, body.views) if names else leg.steps[:0]
        )
        decoder, last = (
            FieldDecoder(leg.request, cells),
            (leg.steps[-1:], leg.trajectory.latent[-1:]),
        )
        series = {"step": leg.steps, "time": leg.times, **leg.quantities}
        return {
            "model": name,
            "step": flow.step,
            "time": flow.time,
            "fields": {field: decoder.decode(field, *last)[0] for field in names},
            "quantities": {label: own[1:].tolist() for label, own in series.items()},
            **trust(leg),
            "state": state,
        }
