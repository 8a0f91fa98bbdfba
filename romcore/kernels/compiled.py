"""The decorators that compile romserve's kernels with Numba and cache them on disk."""

import hashlib
import os
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable, typeof_impl

from romcore.files import user_cache
from romcore.kernels.internals import Deferring, load_quickly

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf, which the solver reports as divergence. Kernels are handed every
# array they write, so reference counting is off: in a face loop it costs more than the flux.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}
_OPTIONS |= {"no_cfunc_wrapper": True}
_CALLED: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": Deferring}
INLINED = _CALLED | {"forceinline": True}
# While this is set, kernels run as plain Python, or as their stand-ins (`romcore.kernels.tensors`).
STAND_INS: ContextVar[Mapping[Any, Callable[..., Any]] | None] = ContextVar("", default=None)


@cache
def cache_folder() -> Path:
    """A folder named after all kernel sources.

    Numba notices a change to a function's own file only, not to the files of those it calls.
    """
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for folder in ("kernels", "fv", "reduction", "roms", "io/foam"):
        for path in sorted((package / folder).rglob("*.py")):
            source = path.read_bytes()
            if folder == "fv" or b"romcore.kernels.compiled" in source:
                digest.update(source)
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache())
    return root / f"kernels-{digest.hexdigest()[:16]}"


class Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder())
        try:
            options: dict[str, Any] = {"cache": True, "nogil": True, **_OPTIONS}
            self.plain, self.compiled = function, numba.njit(**options)(function)
            self.loads_quickly = load_quickly(self.compiled)
        finally:
            config.CACHE_DIR = previous
        self.within_kernels = numba.njit(**_CALLED)(function)

    def __call__(self, *arguments: Any) -> Any:
        stand_ins = STAND_INS.get()
        return (self.compiled if stand_ins is None else stand_ins.get(self, self.plain))(*arguments)


typeof_impl.register(Kernel)(lambda value, context: numba.typeof(value.within_kernels))


def kernel(function: Function) -> Function:
    """Compile a function that Python or other kernels call. It must not allocate arrays."""
    return cast(Function, Kernel(function))


def formula(function: Function) -> Function:
    """Mark a function that kernels inline. Called from Python, it stays plain Python."""
    return cast(Function, register_jitable(**INLINED)(function))
