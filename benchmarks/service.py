"""The service under load, on loopback, with CNS-1; `peaks` takes INS-1.

python -m benchmarks.service [sweep] [streams] [memory] [slider] [live] [peaks]
"""

import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import bundle, seconds, study_file
from romclient import Client
from romcore import load_model
from romcore.io.registry.store import Registry
from romcore.predict.sweeps import solve_points
from tests.helpers import Stack

POINT = {"mach": 3.3}


@contextmanager
def serving(path: Path, **settings: object) -> Iterator[tuple[Stack, Client]]:
    with tempfile.TemporaryDirectory() as home:
        Registry(f"{home}/registry", Path(home)).publish(path)
        name = load_model(path).model.name
        with Stack(Path(home), workers=2, **settings) as stack, Client(stack.url) as client:
            stack.wait_for_workers(2)
            client.sweep(name, sampling={"count": 32}).wait()
            yield stack, client


def latencies(path: Path) -> tuple[float, float]:
    """The median seconds from the POST to the first pressure snapshot, and to the last."""
    times = []
    with serving(path) as (_, client):
        for _ in range(15):
            start = time.perf_counter()
            job = client.predict("cns1", POINT)
            arrivals = [time.perf_counter() - start for _ in job.snapshots(["p"])]
            times.append([arrivals[0], arrivals[-1]])
            time.sleep(0.05)
    return tuple(np.median(times, axis=0))


def megabytes(stack: Stack) -> list[int]:
    processes = [stack.process, stack.child("valkey"), *stack.child("worker").children()]
    return [round(process.memory_info().rss / 1e6) for process in processes]


def sweep(path: Path) -> None:
    predictor = load_model(path)
    alone = 1 / seconds(lambda: [*solve_points(predictor, {"parameters": {}}, [POINT])], 60)
    with serving(path) as (_, client):
        job = client.sweep("cns1", sampling={"count": 2000})
        time.sleep(2)
        queued = [
            client.predict("cns1", POINT).wait()["timings"]["queued_seconds"] for _ in range(5)
        ]
        rate = 2000 / sum(job.wait()["timings"].values())
    print(
        f"Sweep: {rate:.1f} points/s, {rate / (2 * alone):.0%} of twice the in-process {alone:.1f}"
    )
    print(f"A prediction during it waits at most {max(queued):.2f} s\n")


def streams(path: Path) -> None:
    """Fifty readers: half take NDJSON as fast as they can be served, half are slow."""
    with serving(path) as (stack, client):
        job = client.predict("cns1", POINT)
        job.wait()
        url = f"{stack.url}/v1/predictions/{job.id}/snapshots"
        curl = ["curl", "--silent", "--max-time", "40", "--output", "/dev/null", url]
        readers = [subprocess.Popen(curl + ["--limit-rate", "50k"] * (n % 2)) for n in range(50)]
        time.sleep(2)
        times, deadline = [], time.monotonic() + 12
        while time.monotonic() < deadline:
            times.append(seconds(job.status))
        still_open, memory = sum(reader.poll() is None for reader in readers), megabytes(stack)[0]
        for reader in readers:
            reader.terminate()
            reader.wait()
    median, worst = 1e3 * np.percentile(times, [50, 99])
    print(
        f"{still_open} streams: status in {median:.0f} ms, {worst:.0f} ms at the 99th percentile "
        f"of {len(times)}; server {memory} MB\n"
    )


def memory(path: Path) -> None:
    """Short predictions, so that the cost of each job shows and not the solver's."""
    with serving(path, result_seconds=5) as (stack, client):
        for done in range(250, 10_001, 250):
            jobs = [
                client.predict("cns1", {"mach": 2 + index / 100}, steps=2) for index in range(250)
            ]
            jobs[-1].wait()
            if done in (1000, 5000, 10_000):
                print(
                    f"After {done} jobs, MB of server, Valkey and workers: {megabytes(stack)}",
                    flush=True,
                )


@contextmanager
def browsing(path: Path, view: str) -> Iterator[Any]:
    """With software WebGL."""
    from playwright.sync_api import sync_playwright

    from tests.romserver.test_dashboard import QUIET

    with serving(path) as (stack, _), sync_playwright() as playwright:
        flags = [*QUIET, "--enable-unsafe-swiftshader"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page = browser.new_page()
        page.goto(f"{stack.url}/#{view}")
        yield page


UNTIL_CHANGED = """(slider, [value, id, old]) => new Promise((resolve) => {
    const [start, watched] = [performance.now(), document.getElementById(id)];
    new MutationObserver(() => (old && watched.textContent.endsWith(old))
        || requestAnimationFrame(() => resolve(performance.now() - start)))
        .observe(watched, { childList: true });
    slider.value = value;
    slider.dispatchEvent(new Event("input"));
})"""


def slider(path: Path, name: str = "mach", ends: tuple[float, float] = (2.2, 4.8)) -> None:
    """From a slider's input to the first draw that follows it."""
    with browsing(path, "") as page:
        times, control = [], page.get_by_label(name, exact=True)
        for value in np.linspace(*ends, 7):
            page.get_by_text(re.compile("Solved|Predicted")).wait_for(timeout=300_000)
            time.sleep(0.5)
            times.append(control.evaluate(UNTIL_CHANGED, [value, "ticks", ""]))
    print(f"Slider to frame: median {statistics.median(times):.0f} ms, worst {max(times):.0f} ms\n")


def live(path: Path) -> None:
    """The live page's delay and pace; then the server's memory over an hour's worth of frames."""
    with browsing(path, "page=live&p.mach=3") as page:
        times, control = [], page.get_by_label("mach", exact=True)
        for old, new in pairwise([3, 3.1] * 4):
            page.get_by_text(re.compile(f"step .*: mach {old}$")).wait_for()
            times.append(control.evaluate(UNTIL_CHANGED, [new, "state", f"mach {old}"]))
        frames = page.evaluate("""() => new Promise((resolve) => {
            let count = 0;
            new MutationObserver(() => count++)
                .observe(document.getElementById("state"), { childList: true });
            setTimeout(() => resolve(count / 5), 5000);
        })""")
    print(f"Live: median {np.median(times):.0f} ms, worst {max(times):.0f} ms; {frames} frames/s")
    with serving(path) as (stack, client):
        flow = client.live("cns1", {"mach": 3.0})
        for frame in range(1, 72_001):
            flow.advance({"mach": 3 + 0.3 * np.sin(frame / 200)})
            if frame in (2000, 20_000, 72_000):
                print(f"After {frame} frames the server has {megabytes(stack)[0]} MB", flush=True)


def peaks(path: Path) -> None:
    """The most memory that each process ever held, the bundle's mapped pages included."""
    with serving(path) as (stack, client):
        client.sweep("ins1", sampling={"count": 64}).wait()
        for options in ({}, {"points": 500}, {"hyper_reduction": "c-up50"}):
            job = client.predict("ins1", {"slant": 17.0}, options=options)
            count = sum(1 for _ in job.snapshots(["U", "p", "nut"]))
        statuses = (
            Path(f"/proc/{process.pid}/status").read_text()
            for process in (stack.process, *stack.child("worker").children())
        )
        server, *workers = (int(s.split("VmHWM:")[1].split()[0]) * 1024 / 1e9 for s in statuses)
    print(f"After {count} snapshots, peak GB: server {server:.2f}, a worker {max(workers):.2f}\n")


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (sweep, streams, memory, slider, live, peaks)}
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen](bundle(study_file("ins1" if chosen == "peaks" else "cns1")))
