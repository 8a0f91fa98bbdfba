"""Handles on jobs that the server has accepted."""

import io
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import Progress

from romclient.errors import ClientError, JobError, JobWarning, ResultWarning, UnavailableError
from romclient.files import download
from romclient.transport import Transport

_ARROW = "application/vnd.apache.arrow.stream"
_STALL_SECONDS = 2.0  # a worker that is just starting gets no warning


@dataclass(frozen=True)
class Snapshot:
    step: int
    time: float
    fields: dict[str, NDArray[np.floating]]  # (cells,), or (cells, 3) for U


class _Job:
    _collection: str
    _warning: type[JobWarning] = ResultWarning

    def __init__(self, transport: Transport, job_id: str) -> None:
        self.id, self._transport = job_id, transport
        self._path = f"/v1/{self._collection}/{job_id}"
        self._told: set[str] = set()

    def _tell(self, status: dict[str, Any]) -> None:
        """Each of a result's warnings, once."""
        for text in (text for text in status.get("warnings", ()) if text not in self._told):
            self._told.add(text)
            warnings.warn(text, self._warning, stacklevel=3)

    def status(self) -> dict[str, Any]:
        return dict(self._transport.call("GET", self._path).json())

    def cancel(self) -> None:
        self._transport.call("POST", f"{self._path}/cancel")

    def delete(self) -> None:
        self._transport.call("DELETE", self._path)

    def wait(self, *, progress: bool = False, timeout: float | None = None) -> dict[str, Any]:
        """The status once the job has succeeded. Raises JobError if it ends otherwise."""
        deadline, pause = time.monotonic() + (np.inf if timeout is None else timeout), 0.01
        moving, warned = time.monotonic(), False
        with Progress(console=Console(stderr=True), disable=not progress) as bar:
            task = bar.add_task(self._collection[:-1].capitalize(), total=1)
            while (status := self.status())["status"] in ("queued", "running"):
                bar.update(task, completed=status["progress"])
                stalled = status.get("stalled")
                moving = moving if stalled else time.monotonic()
                if not warned and (warned := time.monotonic() > moving + _STALL_SECONDS):
                    warnings.warn(str(stalled), JobWarning, stacklevel=2)
                if time.monotonic() > deadline:
                    cause = f": {stalled}" if stalled else ""
                    raise TimeoutError(
                        f"job {self.id} is still {status['status']} after {timeout} s{cause}"
                    )
                time.sleep(pause := min(1.3 * pause, 0.5))
            bar.update(task, completed=status["progress"])
        if status["status"] != "succeeded":
            raise JobError(status.get("error") or f"job {self.id} was {status['status']}")
        self._tell(status)
        return status


class Prediction(_Job):
    _collection = "predictions"

    def snapshots(
        self,
        fields: Sequence[str] = (),
        *,
        every: int = 1,
        start: int | None = None,
        views: Sequence[str] = (),
        last: bool = False,
    ) -> Iterator[Snapshot]:
        """Fields as the job finds them. A broken stream is resumed, with no gap and no repeat."""
        patience, left = self._transport.patience(), -1
        views = [views] if isinstance(views, str) else list(views)
        while True:
            query = {"fields": _names(fields), "every": every, "start": start, "view": views}
            query["last"] = last
            try:
                with self._transport.once(
                    "GET", f"{self._path}/snapshots", params=query, headers={"Accept": _ARROW}
                ) as response:
                    left = int(response.headers["Snapshot-Count"])
                    if stalled := response.headers.get("Stalled"):
                        warnings.warn(stalled, JobWarning, stacklevel=2)
                    for snapshot in _read_arrow(response.iter_bytes()):
                        start, left = snapshot.step + every, left - 1
                        patience.reset()
                        yield snapshot
                if left == 0:
                    break
                raise UnavailableError(f"the stream ended {left} snapshots early")
            except UnavailableError as error:  # if the job failed, the next try says so
                if left == 0:
                    break
                patience.wait_or_raise(error)
        with suppress(ClientError):  # every snapshot has come, whatever became of the job since
            self.wait()

    def quantities(self) -> dict[str, NDArray[np.float64]]:
        """Wait for the job; then step, time, residual, forces and probes, at every step."""
        self.wait()
        columns = self._transport.call("GET", f"{self._path}/quantities").json()
        return {name: np.array(values) for name, values in columns.items()}

    def export(
        self,
        path: Path | str,
        *,
        format: str = "vtk",
        fields: Sequence[str] = (),
        every: int = 1,
        start: int | None = None,
    ) -> None:
        """Wait for the job; then save a zip of "vtk" or "openfoam" files."""
        self.wait()
        query = {"format": format, "fields": _names(fields), "every": every, "start": start}
        download(self._transport, f"{self._path}/export", Path(path), query)


class Sweep(_Job):
    _collection, _warning = "sweeps", JobWarning

    def results(self) -> list[dict[str, Any]]:
        """A row for each point, finished or not."""
        return list(self._transport.call("GET", f"{self._path}/results").json()["rows"])

    def to_csv(self, path: Path | str) -> None:
        download(self._transport, f"{self._path}/results", Path(path), {"format": "csv"})


class Calibration(_Job):
    """`wait` gives `parameters` and their 95% `intervals`."""

    _collection = "calibrations"

    def prediction(self) -> Prediction:
        """Wait for the job; then the prediction at the parameters that it found."""
        if not (job_id := self.wait()["prediction"]):
            raise JobError("the queue was full; predict at the parameters that were found")
        return Prediction(self._transport, job_id)


class Optimisation(_Job):
    """`wait` gives the best `parameters`, the `quantities` there and their `error_bound`."""

    _collection = "optimisations"


class Sensitivity(_Job):
    """`wait` gives `derivatives` and `sobol`."""

    _collection = "sensitivities"


def _names(fields: Sequence[str]) -> str:
    return fields if isinstance(fields, str) else ",".join(fields)


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        filled = 0
        while filled < len(buffer) and (rest := self._rest or memoryview(next(self._chunks, b""))):
            size = min(len(buffer) - filled, len(rest))
            buffer[filled : filled + size], self._rest = rest[:size], rest[size:]
            filled += size
        return filled


def _read_arrow(chunks: Iterator[bytes]) -> Iterator[Snapshot]:
    try:
        for batch in pa.ipc.open_stream(_Chunks(chunks)):
            steps, times = batch["step"].to_pylist(), batch["time"].to_pylist()
            fields = {name: _array(batch[name]) for name in batch.schema.names[2:]}
            for row, (step, moment) in enumerate(zip(steps, times, strict=True)):
                yield Snapshot(step, moment, {name: values[row] for name, values in fields.items()})
    except (pa.ArrowInvalid, OSError) as error:
        raise UnavailableError(f"the stream broke off: {error}") from error


def _array(column: Any) -> NDArray[np.floating]:
    shape = [len(column)]
    while pa.types.is_fixed_size_list(column.type):
        shape.append(column.type.list_size)
        column = column.flatten()
    kind = np.dtype(f"f{column.type.bit_width // 8}")
    values = np.frombuffer(column.buffers()[1], kind, len(column), kind.itemsize * column.offset)
    return values.reshape(shape)
