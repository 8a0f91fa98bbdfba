"""The benchmarks run too long for CI, but must not fall behind the code that they import."""

import importlib
import pkgutil

import benchmarks

NEED_PEERS = {"rivals"}


def test_every_benchmark_imports():
    names = {own.name for own in pkgutil.iter_modules(benchmarks.__path__)} - NEED_PEERS
    assert "speed" in names
    for name in sorted(names):
        importlib.import_module(f"benchmarks.{name}")
