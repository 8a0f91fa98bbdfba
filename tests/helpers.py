"""Small meshes, studies and real processes for the tests."""

import gzip
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest
import tomli_w

from romcore.fv.mesh.planar import extrude, grid_quads
from rommodels.catalogue import ShippedStudy

ROOT = Path(__file__).parent.parent
TUTORIALS = Path(os.environ.get("FOAM_TUTORIALS", "/usr/share/doc/openfoam-examples/examples"))
SIDES = ("left", "right", "bottom", "top")
GAS = {"gas_constant": 1 / 1.4, "heat_capacity": 2.5, "viscosity": 0.0, "prandtl": 1.0}  # c = 1


def need(available, what):
    """Skip for a missing tool; in CI, fail."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def need_openfoam():
    need(shutil.which("sonicFoam") and TUTORIALS.is_dir(), "OpenFOAM and its tutorials")


def tutorial(name, target):
    need_openfoam()
    shutil.copytree(TUTORIALS / name, target)
    for packed in target.rglob("*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
    return target


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def box(columns, rows, size=(1.0, 1.0), jitter=0.0, warp=None):
    """A rectangle with the patches left, right, bottom and top."""
    x, y = np.meshgrid(np.linspace(0, size[0], columns + 1), np.linspace(0, size[1], rows + 1))
    shake = jitter * np.random.default_rng(0).uniform(-1, 1, (2, rows - 1, columns - 1))
    x[1:-1, 1:-1] += shake[0] * size[0] / columns
    y[1:-1, 1:-1] += shake[1] * size[1] / rows

    def side(x, y):
        sides = {"left": x, "right": size[0] - x, "bottom": y, "top": size[1] - y}
        return min(sides, key=sides.get)

    nodes, numbers = np.column_stack([x.ravel(), y.ravel()]), np.arange(x.size).reshape(x.shape)
    types = dict.fromkeys(SIDES, "patch")
    mesh = extrude(nodes, grid_quads(numbers), types, side)
    return mesh.moved(warp(mesh.points.copy())) if warp else mesh


def periodic(mesh):
    twins = dict(zip(SIDES, ("right", "left", "top", "bottom"), strict=True))
    patches = [
        replace(p, type="cyclic", twin=twins[p.name]) if p.name in twins else p
        for p in mesh.patches
    ]
    return replace(mesh, patches=tuple(patches))


def small_study(name, case, parameter, train, test, **settings):
    runs = [
        {"case": f"runs/{role}-{index}.h5", "parameters": {parameter: value}, "role": role}
        for role, values in (("train", train), ("test", test))
        for index, value in enumerate(values)
    ]
    return ShippedStudy(name, case, runs, {"name": name, **settings})


def variant(study, folder, **changes):
    """A study file in `folder` for the runs of `study`, with some tables replaced."""
    settings = tomllib.loads(study.read_text())
    for run in settings["runs"]:
        run["case"] = str(study.parent / run["case"])
    path = folder / "study.toml"
    path.write_text(tomli_w.dumps({k: v for k, v in (settings | changes).items() if v is not None}))
    return path


def relative_error(found, exact):
    return np.linalg.norm(np.ravel(found) - np.ravel(exact)) / np.linalg.norm(np.ravel(exact))


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def environment(home, **settings):
    clean = {name: value for name, value in os.environ.items() if not name.startswith("ROMSERVE_")}
    own = {f"ROMSERVE_{name.upper()}": str(value) for name, value in settings.items()}
    path = f"{Path(sys.executable).parent}{os.pathsep}{clean['PATH']}"
    return clean | own | {"ROMSERVE_HOME": str(home), "PATH": path}


def romserve(home, *arguments, **settings):
    command = [sys.executable, "-m", "romcli", *map(str, arguments)]
    return subprocess.run(
        command, env=environment(home, **settings), capture_output=True, text=True, timeout=300
    )


class Stack:
    """`romserve serve`, with its Valkey and its workers."""

    def __init__(self, home, workers=1, port=0, log=None, **settings):
        home.mkdir(exist_ok=True)
        self.home, self.log = home, log or home / "serve.log"
        command = [
            sys.executable,
            "-P",
            "-m",
            "romcli",
            "serve",
            f"--port={port}",
            f"--workers={workers}",
        ]
        with self.log.open("a") as output:
            self.process = psutil.Popen(
                command,
                env=environment(home, **settings),
                stdout=subprocess.PIPE,
                stderr=output,
                text=True,
            )
        line = self.process.stdout.readline()
        assert line.startswith("Serving on "), self.log.read_text()
        self.url = line.split()[-1]
        self.http = httpx.Client(base_url=self.url, timeout=120)

    def child(self, word):
        """The direct child with `word` in its command line."""
        for child in self.process.children():
            with suppress(psutil.Error):
                if word in " ".join(child.cmdline()[:5]):
                    return child
        return None

    def wait_for_workers(self, count=1):
        wait_until(lambda: self.http.get("/readyz").json().get("workers", 0) >= count)

    def finished(self, path):
        def status():
            found = self.http.get(path).json()
            return found if found["status"] in ("succeeded", "failed", "cancelled") else None

        return wait_until(status)

    def stop(self):
        self.http.close()
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGINT)
        status = self.process.wait(90)
        self.process.stdout.close()
        return status

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()


@contextmanager
def background(command, env=None):
    process = psutil.Popen(list(map(str, command)), env=env, stdout=subprocess.DEVNULL)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            process.terminate()
        process.wait(60)


def in_torch(predictor, requests):
    import torch

    from romcore.reduction.stepping.batch import advance_together

    return predictor.solve_all(requests, partial(advance_together, torch.device("cpu")))
