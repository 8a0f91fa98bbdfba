"""The one use of Numba's private names. If they change, kernels still load, a second slower."""

from typing import Any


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
