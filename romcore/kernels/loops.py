"""Loops and choices that are written once, and run compiled or on a batch of torch tensors.

Compiled, `for face in each(count)` is a plain loop. On tensors its body runs once, with `face` a
slice of them all, so that a read is a gather and `add_at` a scatter. Such a body must not branch on
the data of one face, except through `anywhere`. The Python bodies here are those for tensors, whose
arrays are `romcore.kernels.tensors.Stacked`.
"""

import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

from numba.extending import overload

from romcore.kernels.compiled import INLINED, STAND_INS, formula
from romcore.kernels.lanes import load, maximum, minimum, store


def each(count: int) -> Any:
    return range(count) if STAND_INS.get() is None else [slice(0, count)][:count]


def shifted(index: Any, offset: int) -> Any:
    """The `index` of a loop over `each`, further on."""
    return slice(offset, offset + index.stop) if isinstance(index, slice) else index + offset


def within(index: Any, count: int) -> Any:
    """The `index`, or if that is past the end the last."""
    return index.clamp(max=count - 1)


def anywhere(condition: Any) -> bool:
    """For a branch that only saves work, so that taking it for all does no harm."""
    return bool(condition.any()) if hasattr(condition, "any") else bool(condition)


def everywhere(condition: Any) -> bool:
    return bool(condition.all()) if hasattr(condition, "all") else bool(condition)


def total(value: Any) -> Any:
    """In `sum += total(value)`, inside a loop over `each`."""
    return value.sum(dim=1, keepdim=True) if hasattr(value, "dim") else value


def add_at(array: Any, rows: Any, column: int, values: Any) -> None:
    """array[rows, column] += values. A row may come twice; one past the end is passed over."""
    array.scatter(rows, column, values, "sum")


def raise_at(array: Any, rows: Any, column: int, values: Any) -> None:
    array.scatter(rows, column, values, "amax")


def lower_at(array: Any, rows: Any, column: int, values: Any) -> None:
    array.scatter(rows, column, values, "amin")


def _updating(combine: Callable[[Any, Any], Any]) -> Callable[..., None]:
    def update(array: Any, row: Any, column: int, value: Any) -> None:
        if row < len(array):
            store(array, row, column, combine(load(array, row, column), value))

    return update


def _compiled_as(function: Callable[..., Any], compiled: Callable[..., Any]) -> None:
    overload(function, jit_options=INLINED, strict=False)(lambda *types: compiled)


_compiled_as(each, lambda count: range(count))
_compiled_as(shifted, lambda index, offset: index + offset)
_compiled_as(anywhere, lambda condition: condition)
_compiled_as(everywhere, lambda condition: condition)
_compiled_as(total, lambda value: value)
_compiled_as(within, lambda index, count: min(index, count - 1))
_compiled_as(add_at, _updating(operator.add))
_compiled_as(raise_at, _updating(maximum))
_compiled_as(lower_at, _updating(minimum))


def by_index(functions: Sequence[Callable[..., Any]]) -> Callable[..., Any]:
    """f(i, ...) = functions[i](...). One compiled kernel then serves every line of a table."""
    first, *others = functions
    if not others:
        return formula(lambda index, *arguments: first(*arguments))
    rest = by_index(others)

    def choose(index: int, *arguments: Any) -> Any:
        return first(*arguments) if index == 0 else rest(index - 1, *arguments)

    return formula(choose)


def by_module(name: str) -> Callable[..., Any]:
    """f(x, ...) calls the function `name` that stands beside the class of the named tuple x.

    Only that one is compiled. From Python, x may be any object that has such a method.
    """

    def find(kind: type) -> Any:
        return getattr(sys.modules[kind.__module__] if issubclass(kind, tuple) else kind, name)

    def call(first: Any, *arguments: Any) -> Any:
        return find(type(first))(first, *arguments)

    call.__qualname__ = call.__name__ = name

    @overload(call, jit_options=INLINED)
    def compiled(first, *arguments):  # type: ignore[no-untyped-def]
        chosen = find(first.instance_class)
        return lambda first, *arguments: chosen(first, *arguments)

    return call
