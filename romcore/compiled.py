"""The decorators that compile romserve's kernels with Numba and cache them on disk."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf, which the solver reports as divergence. Kernels are handed every
# array they write, so reference counting is off: in a face loop it costs more than the flux.
OPTIONS = {"error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}


@cache
def cache_folder() -> Path:
    """A folder named after all kernel sources.

    Numba notices a change to a function's own file only, not to the files of those it calls.
    """
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"romcore.compiled" in source:
            digest.update(source)
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache / "romserve")
    return root / f"kernels-{digest.hexdigest()[:16]}"


class _QuickCache(FunctionCache):
    """Loads machine code without first importing all that Numba could compile, SciPy included.

    That takes a second, and is of no use to kernels, which call nothing and allocate nothing.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh = lambda: None  # Numba holds its compiler lock meanwhile
        try:
            return super().load_overload(sig, target_context)
        finally:
            del target_context.refresh


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It must not allocate arrays."""
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder())
    try:
        options: dict[str, Any] = {"cache": True, "nogil": True, **OPTIONS}
        compiled = numba.njit(**options)(function)
        compiled._cache = _QuickCache(function)
        return cast(Function, compiled)
    finally:
        config.CACHE_DIR = previous


def formula(function: Function) -> Function:
    """Mark a function that kernels inline. Called from Python, it stays plain Python."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))
