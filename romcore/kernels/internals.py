"""The uses of Numba's private names. If those change, kernels still work, but start more slowly."""

from typing import Any

from llvmlite import binding, ir
from numba.core import codegen, compiler

_LIBRARY: Any = getattr(codegen, "JITCodeLibrary", object)
_NEEDED = ("_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals")
CAN_DEFER = all(hasattr(_LIBRARY, name) for name in _NEEDED)


class _Deferred(_LIBRARY):
    """Code that is only ever linked into a kernel, which optimises it and makes machine code.

    Numba would do both for each function, and so again for all that it calls, at every level.
    """

    _final_module: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Numba writes each function's environment to a global, so those must exist."""
        self._finalize_dynamic_globals()
        whole, stub = self._final_module, self._codegen._create_empty_module(self.name)
        for name in (own.name for own in whole.global_variables if "NumbaEnv" in own.name):
            variable = ir.GlobalVariable(stub, ir.IntType(8).as_pointer(), name)
            variable.linkage, variable.initializer = "common", variable.value_type(None)
        self._final_module = self._stub = binding.parse_assembly(str(stub))
        super()._finalize_final_module()
        self._final_module = whole


class Deferring(compiler.Compiler):
    """A `pipeline_class` for functions that Python never calls."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if CAN_DEFER and self.state.library is None:
            self.state.library = _Deferred(self.state.targetctx.codegen(), "deferred")


def load_quickly(dispatcher: Any) -> bool:
    """Load machine code without first importing all that Numba could compile, SciPy included.

    That is of no use to kernels, which call nothing and allocate nothing. Returns whether it took.
    """
    try:
        load, context = dispatcher._cache.load_overload, dispatcher.targetctx
        context.refresh  # noqa: B018
    except AttributeError:
        return False

    def without_refresh(*arguments: Any) -> Any:
        context.refresh = lambda: None  # Numba holds its compiler lock meanwhile
        try:
            return load(*arguments)
        finally:
            del context.refresh

    dispatcher._cache.load_overload = without_refresh
    return True
