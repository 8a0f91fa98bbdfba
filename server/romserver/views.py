"""The parts of a mesh that a client asks for by name: `slice`, `slice:y=0.1`, `surface:body`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from romcore.errors import InputError
from romcore.fv.mesh.polymesh import PolyMesh
from romcore.fv.mesh.views import View, section, surface
from romcore.kernels.arrays import Ints
from romcore.kernels.caching import Recent
from romcore.predict.request import Request

MAX_VIEWS = 8
_SLICE = re.compile(r"slice(?::([xyz])(?:=([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?))?)?", re.ASCII)


class Views:
    def __init__(self) -> None:
        self._recent: Recent[View] = Recent(32)

    def get(self, digest: str, request: Request, names: Sequence[str]) -> list[View]:
        problem = request.model.problem
        point = None if problem.points.kind == "constant" else tuple(request.blend.point)
        if len(names) > MAX_VIEWS:
            raise InputError(f"ask for at most {MAX_VIEWS} views", field="view")

        def one(name: str) -> View:
            return self._recent.get((digest, point, name), lambda: _cut(request, name))

        return [one(name) for name in names]

    def cells(self, digest: str, request: Request, names: Sequence[str]) -> Ints | None:
        """The cell of each polygon of the views, one view after the other."""
        views = self.get(digest, request, names)
        return np.concatenate([view.cells for view in views]) if views else None


def _cut(request: Request, name: str) -> View:
    mesh = request.model.problem.mesh_at(request.blend)
    if match := _SLICE.fullmatch(name):
        return section(
            mesh, "xyz".index(match[1]) if match[1] else None, float(match[2]) if match[2] else None
        )
    if name.startswith("surface:"):
        return surface(mesh, request.model.patches(name.removeprefix("surface:")))
    allowed = ["slice", "slice:y", "slice:y=0.1", "surface:PATCH"]
    raise InputError(
        f"unknown view {name!r}; write it as {', '.join(allowed)}",
        field="view",
        value=name,
        allowed=allowed,
    )


def view_document(name: str, view: View) -> dict[str, Any]:
    arrays = {
        "points": view.points.astype(np.float32),
        "offsets": view.offsets,
        "cells": view.cells,
    }
    return {"name": name, "axes": view.axes, **arrays}


def mesh_document(mesh: PolyMesh) -> dict[str, Any]:
    arrays = {
        name: getattr(mesh, name)
        for name in ("points", "face_offsets", "face_points", "owner", "neighbour")
    }
    return {**arrays, "patches": mesh.patches, "cell_centres": mesh.geometry.cell_centres}
