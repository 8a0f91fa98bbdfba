"""Snapshots as NDJSON or Arrow, and other results as JSON or CSV."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
from fastapi import Response

from romcore.io.export.archive import Spool
from romcore.io.inputs.tables import csv_lines
from romcore.kernels.arrays import Floats, Ints
from romcore.predict.fields import field_type
from romcore.reduction.model import Model

NDJSON, ARROW = "application/x-ndjson", "application/vnd.apache.arrow.stream"


def to_json(document: Any) -> bytes:
    return orjson.dumps(document, default=np.ndarray.tolist, option=orjson.OPT_SERIALIZE_NUMPY)


def json_response(document: Any) -> Response:
    return Response(to_json(document), media_type="application/json")


def wants_csv(format_name: str | None, accept: str) -> bool:
    return format_name == "csv" or (format_name is None and "text/csv" in accept)


def csv_response(rows: Iterable[Sequence[Any]], name: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return Response(
        "".join(csv_lines(rows)).encode(errors="replace"), headers=headers, media_type="text/csv"
    )


class NdjsonEncoder:
    media_type = NDJSON
    block_bytes = 2**18  # text is several times larger, and making it holds the interpreter

    def block(self, steps: Ints, times: Floats, fields: dict[str, Floats]) -> bytes:
        return b"".join(
            to_json(
                {
                    "step": step,
                    "time": time,
                    "fields": {name: values[row] for name, values in fields.items()},
                }
            )
            + b"\n"
            for row, (step, time) in enumerate(zip(steps.tolist(), times.tolist(), strict=True))
        )

    def end(self) -> bytes:
        return b""

    def failure(self, problem: dict[str, Any]) -> bytes:
        return json.dumps({"error": problem}).encode() + b"\n"


class ArrowEncoder:
    """A row for each step. A field is a fixed-size list of numbers, and U a list of triples."""

    media_type = ARROW
    block_bytes = 2**21

    def __init__(self, model: Model, fields: list[str], cells: int) -> None:
        types = {}
        for name in fields:
            dtype, tail = field_type(model, name)
            number = pa.from_numpy_dtype(dtype)
            types[name] = pa.list_(pa.list_(number, *tail) if tail else number, cells)
        self._schema = pa.schema({"step": pa.int64(), "time": pa.float64(), **types})
        self._spool = Spool()
        self._writer = pa.ipc.new_stream(self._spool, self._schema)

    def block(self, steps: Ints, times: Floats, fields: dict[str, Floats]) -> bytes:
        columns = [_flat(steps.astype(np.int64), pa.int64()), _flat(times, pa.float64())]
        for values in fields.values():
            column = _flat(values, pa.from_numpy_dtype(values.dtype))
            for size in values.shape[:0:-1]:
                column = pa.FixedSizeListArray.from_arrays(column, size)
            columns.append(column)
        self._writer.write_batch(pa.RecordBatch.from_arrays(columns, schema=self._schema))
        return self._spool.drain()

    def end(self) -> bytes:
        self._writer.close()
        return self._spool.drain()

    def failure(self, problem: dict[str, Any]) -> bytes:
        """The head of a message that never comes, so that even a saved stream fails to read."""
        return b"\xff\xff\xff\xff\x08\x00\x00\x00"


def _flat(values: Any, kind: Any) -> Any:
    return pa.Array.from_buffers(
        kind, values.size, [None, pa.py_buffer(np.ascontiguousarray(values))]
    )
