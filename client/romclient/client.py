"""The client."""

import json
import os
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import numpy as np

from romclient.files import Upload, download
from romclient.jobs import Calibration, Optimisation, Prediction, Sensitivity, Sweep
from romclient.live import LiveFlow
from romclient.readings import sent_files
from romclient.transport import Transport, encode


class Client:
    """A connection to a server. `key` defaults to ROMSERVE_KEY.

    Calls are tried again for up to `retry_seconds` while the server is unreachable or busy.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        key: str | None = None,
        retry_seconds: float = 60,
    ) -> None:
        self._transport = Transport(url, key or os.environ.get("ROMSERVE_KEY"), retry_seconds)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.http.close()

    def models(self) -> list[dict[str, Any]]:
        return list(self._transport.call("GET", "/v1/models").json()["models"])

    def model(self, name: str) -> dict[str, Any]:
        """Parameters, fields, default options, measured errors and provenance."""
        return dict(self._transport.call("GET", _model_path(name)).json())

    def mesh(self, model: str, parameters: Mapping[str, float] | None = None) -> dict[str, Any]:
        """The mesh's arrays and patches, deformed for `parameters` if it moves."""
        query = {"parameters": json.dumps(dict(parameters or {}))}
        mesh = self._transport.call("GET", f"{_model_path(model)}/mesh", params=query).json()
        return {
            name: value if name == "patches" else np.array(value) for name, value in mesh.items()
        }

    def predict(
        self,
        model: str,
        parameters: Mapping[str, Any],
        *,
        options: Mapping[str, Any] | None = None,
        steps: int | None = None,
        start: tuple[Prediction | Mapping[str, Any], int] | None = None,
        quantities: Mapping[str, Any] | None = None,
    ) -> Prediction:
        """Queue a prediction. `start` is an earlier one or a state, and a step."""
        body = {
            "model": model,
            "parameters": parameters,
            "options": options,
            "steps": steps,
            "quantities": quantities,
        }
        if start is not None:
            source = (
                {"prediction": start[0].id}
                if isinstance(start[0], Prediction)
                else {"fields": start[0]}
            )
            body["start"] = {**source, "step": start[1]}
        return self.prediction(self._submit("/v1/predictions", body))

    def sweep(
        self,
        model: str,
        *,
        points: Sequence[Mapping[str, Any]] | None = None,
        grid: Mapping[str, Any] | None = None,
        sampling: Mapping[str, Any] | None = None,
        csv: str | None = None,
        parameters: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        steps: int | None = None,
        quantities: Mapping[str, Any] | None = None,
        window: tuple[float, float] | None = None,
    ) -> Sweep:
        """Queue a sweep over one of `points`, `grid`, `sampling` and the text `csv`."""
        plan = {"points": points, "grid": grid, "sampling": sampling, "csv": csv}
        shared = {
            "parameters": parameters,
            "options": options,
            "steps": steps,
            "quantities": quantities,
            "window": window,
        }
        return self.existing_sweep(self._submit("/v1/sweeps", {"model": model, **plan, **shared}))

    def live(
        self,
        model: str,
        parameters: Mapping[str, float],
        *,
        options: Mapping[str, Any] | None = None,
        quantities: Mapping[str, Any] | None = None,
    ) -> LiveFlow:
        """A flow that starts at `parameters`, and goes on for as long as it is advanced."""
        body = {"model": model, "parameters": parameters, "options": options}
        return LiveFlow(self._transport, body | {"quantities": quantities})

    def calibrate(
        self, model: str, readings: Mapping[str, Any] | Path | str | None, **settings: Any
    ) -> Calibration:
        """Queue a search for the parameters that explain `readings`.

        They are `times` and `values` by quantity, the text of a table, or the path of a table or
        of OpenFOAM's postProcessing.
        """
        source: dict[str, Any] = {"csv" if isinstance(readings, str) else "readings": readings}
        if isinstance(readings, Path) or (
            isinstance(readings, str)
            and "\n" not in readings
            and len(readings) < 250
            and Path(readings).exists()
        ):
            source = sent_files(Path(readings))
        body = {"model": model, **source, **settings}
        return Calibration(self._transport, self._submit("/v1/calibrations", body))

    def optimise(self, model: str, **settings: Any) -> Optimisation:
        """Queue a search for the best parameters: `minimise` or `maximise`, and `subject_to`."""
        body = {"model": model, **settings}
        return Optimisation(self._transport, self._submit("/v1/optimisations", body))

    def sensitivities(self, model: str, **settings: Any) -> Sensitivity:
        """Queue the derivatives `of` some quantities `at` a point, and their Sobol indices."""
        body = {"model": model, **settings}
        return Sensitivity(self._transport, self._submit("/v1/sensitivities", body))

    def jobs(
        self, kind: str = "prediction", *, offset: int = 0, limit: int = 50
    ) -> list[dict[str, Any]]:
        """One's own of a `kind`, newest first. A kind is named as in a job's status."""
        plural = "sensitivities" if kind == "sensitivity" else f"{quote(kind, safe='')}s"
        path, page = f"/v1/{plural}", {"offset": offset, "limit": limit}
        return list(self._transport.call("GET", path, params=page).json()["jobs"])

    def versions(self, model: str) -> list[dict[str, Any]]:
        return list(
            self._transport.call("GET", f"{_model_path(model)}/versions").json()["versions"]
        )

    def retire(self, model: str, *, undo: bool = False) -> dict[str, Any]:
        """`name@version` then takes no new jobs."""
        path = f"{_model_path(model)}/retire"
        return dict(self._transport.call("POST", path, params={"undo": undo}).json())

    def alias(self, model: str, alias: str) -> dict[str, Any]:
        """`name@alias` then stands for this version."""
        path = f"{_model_path(model)}/aliases/{quote(alias, safe='')}"
        return dict(self._transport.call("POST", path).json())

    def suggest(self, model: str, count: int = 5) -> list[dict[str, Any]]:
        """The next runs to make, best first."""
        path = f"{_model_path(model)}/suggestions"
        return list(
            self._transport.call("GET", path, params={"count": count}).json()["suggestions"]
        )

    def prediction(self, job_id: str) -> Prediction:
        """A handle on a prediction that was submitted earlier."""
        return Prediction(self._transport, quote(job_id, safe=""))

    def existing_sweep(self, job_id: str) -> Sweep:
        return Sweep(self._transport, quote(job_id, safe=""))

    def publish(self, bundle: Path | str) -> dict[str, Any]:
        headers = {
            "Content-Length": str(Path(bundle).stat().st_size),
            "Content-Type": "application/octet-stream",
        }
        return dict(
            self._transport.call(
                "POST", "/v1/models", content=Upload(Path(bundle)), headers=headers
            ).json()
        )

    def download(self, model: str, path: Path | str) -> None:
        """Save a model's bundle. Loading it checks its digest."""
        download(self._transport, f"{_model_path(model)}/bundle", Path(path), {})

    def _submit(self, path: str, body: dict[str, Any]) -> str:
        headers = {"Content-Type": "application/json", "Idempotency-Key": uuid.uuid4().hex}
        return str(
            self._transport.call("POST", path, content=encode(body), headers=headers).json()["id"]
        )


def _model_path(name: str) -> str:
    return f"/v1/models/{quote(name, safe='@')}"
