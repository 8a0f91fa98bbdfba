"""Jobs and pieces of trajectories as they are stored (docs/formats.md)."""

import json
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from romcore.files import check_version
from romcore.predict.trajectory import Piece

VERSION = 1
ENDED = ("succeeded", "failed", "cancelled")
_HEADER = struct.Struct("<4i")  # first step, steps, latent size, sample cells
_MOST_CELLS = 8192  # a larger sample is the whole mesh, and is not worth storing


def job_key(job_id: str, part: str = "") -> str:
    return f"romserve:job:{job_id}:{part}" if part else f"romserve:job:{job_id}"


@dataclass(frozen=True)
class Job:
    id: str
    kind: str  # "prediction", "sweep", "calibration", "optimisation" or "sensitivity"
    status: str
    owner: str
    model: str  # name@version
    digest: str
    query: dict[str, Any]  # for a sweep, what its points share
    total: int  # points
    batch: int  # points in a unit
    first_step: int
    last_step: int
    step: int | None  # the last one that is stored
    counts: dict[str, int]
    moments: dict[str, float]  # when it was created, started and finished
    trouble: str | None = None  # of the last worker that gave it back
    first_failure: int | None = None  # the point
    warned: tuple[int, int] = (0, 0)  # how many points have warnings, and the first
    warnings: tuple[str, ...] = ()  # of the submission
    progress: float = 0.0  # of a search

    def share_done(self, step: int) -> float:
        """Of a prediction that has come to this step."""
        span = self.last_step - self.first_step
        return (step - self.first_step) / span if span else 1.0

    @classmethod
    def decode(cls, job_id: str, stored: dict[bytes, bytes]) -> "Job":
        fields = {name.decode(): value.decode() for name, value in stored.items()}
        check_version(f"job {job_id}", fields.get("format_version"), VERSION)
        total, status = int(fields["total"]), fields["status"]
        counts = dict.fromkeys(("queued", "running", *ENDED), 0)
        counts |= {name: int(fields.get(name, 0)) for name in ("succeeded", "failed")}
        left = total - sum(counts.values())
        if status == "running":
            counts["running"] = min(left, sum(name.startswith("token:") for name in fields))
        counts["cancelled" if status == "cancelled" else "queued"] = left - counts["running"]
        return cls(
            job_id,
            fields["kind"],
            status,
            fields["owner"],
            fields["model"],
            fields["digest"],
            json.loads(fields["query"]),
            total,
            int(fields["batch"]),
            int(fields["first_step"]),
            int(fields["last_step"]),
            int(fields["step"]) if "step" in fields else None,
            counts,
            {
                name: float(fields[name])
                for name in ("created", "started", "finished")
                if name in fields
            },
            fields.get("trouble"),
            int(fields["first_failure"]) if "first_failure" in fields else None,
            (int(fields.get("warned", 0)), int(fields.get("first_warned", 0))),
            tuple(json.loads(fields.get("warnings", "[]"))),
            float(fields.get("progress", 0)),
        )


def encode_piece(piece: Piece) -> bytes:
    cells = np.empty(0) if piece.cells is None or len(piece.cells) > _MOST_CELLS else piece.cells
    arrays = piece.latent.astype("<f4"), piece.residuals.astype("<f4"), cells.astype("<i4")
    return _HEADER.pack(piece.first, *piece.latent.shape, len(cells)) + b"".join(
        map(np.ndarray.tobytes, arrays)
    )


def decode_piece(data: bytes) -> Piece:
    first, steps, size, cells = _HEADER.unpack_from(data)
    numbers = np.frombuffer(data, "<f4", steps * (size + 1), _HEADER.size)
    sample = np.frombuffer(data, "<i4", cells, _HEADER.size + numbers.nbytes)
    return Piece(first, numbers[:-steps].reshape(steps, size), numbers[-steps:], cells=sample)
