"""Arithmetic on quantities and parameters, such as `body.cl / body.cd`. It is never executed."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

MAX_LENGTH = 500  # characters

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(?:\.\w++)*+(?!\s*\()")
_COMPARISON = re.compile(r"(<=|>=|==|<|>|=|≤|≥)")
_SIGNS = {"<": -1, "≤": -1, ">": 1, "≥": 1, "=": 0}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[tuple[str, int], Callable[..., float]] = {
    ("abs", 1): abs,
    **{(name, 1): getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan")},
    ("min", 2): min,
    ("max", 2): max,
    ("hypot", 2): math.hypot,
}
_Formula = Callable[[Mapping[str, float]], float]


class Expression:
    """Making one raises ValueError. Where its value is undefined, that is NaN."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it has {len(text)} characters, and may have {MAX_LENGTH}")
        self.text = " ".join(text.replace("\u2212", "-").split())
        self.names = tuple(dict.fromkeys(_NAME.findall(self.text)))
        # A name may hold dots, or be one of Python's keywords.
        plain = _NAME.sub(lambda name: f"_{self.names.index(name[0])}", self.text)
        try:
            self._formula = self._read(ast.parse(plain.replace("^", "**"), mode="eval").body)
        except (SyntaxError, LookupError, ValueError, OverflowError, RecursionError, MemoryError):
            functions = ", ".join(name for name, _ in _FUNCTIONS)
            raise ValueError(
                f"{self.text!r} is not plain arithmetic; use names, numbers with a decimal point, "
                f"+ - * / ^, brackets, and {functions}"
            ) from None

    def _read(self, node: ast.AST) -> _Formula:
        function: Callable[..., float]
        parts: list[Any]
        match node:
            case ast.Constant(int() | float() as given):
                number = float(given)
                return lambda values: number
            case ast.Name(place):
                name = self.names[int(place[1:])]
                return lambda values: float(values[name])
            case ast.UnaryOp(sign, operand):
                function, parts = _OPERATORS[type(sign)], [operand]
            case ast.BinOp(left, sign, right):
                function, parts = _OPERATORS[type(sign)], [left, right]
            case ast.Call(ast.Name(called), parts, []):
                function = _FUNCTIONS[called, len(parts)]
            case _:
                raise ValueError
        formulas = [self._read(part) for part in parts]
        return lambda values: function(*(own(values) for own in formulas))

    def __call__(self, values: Mapping[str, float]) -> float:
        try:
            return found if math.isfinite(found := self._formula(values)) else math.nan
        except (ArithmeticError, ValueError):
            return math.nan

    def deviation(self, values: Mapping[str, float], errors: Mapping[str, float]) -> float:
        """How far the value moves if each name is off by its error, all for the worse."""
        here, total = self(values), 0.0
        for name in (name for name in self.names if name in errors):
            ends = (self({**values, name: values[name] + way * errors[name]}) for way in (-1, 1))
            total += max(
                (abs(end - here) for end in ends if not math.isnan(end)), default=abs(here)
            )
        return total


class Constraint:
    """Such as `body.cl >= 0.8`. Its `margin` is positive where it holds, or 0 for an equality."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it has {len(text)} characters, and may have {MAX_LENGTH}")
        if len(parts := _COMPARISON.split(text)) != 3:
            raise ValueError(f"{text!r} must hold one of >=, <= and ==, as in 'body.cl >= 0.8'")
        sign, self.text = _SIGNS[parts[1][0]], " ".join(text.split())
        self.sides, self.is_equality = (Expression(parts[0]), Expression(parts[2])), not sign
        larger, smaller = self.sides[:: sign or 1]
        self.margin = Expression(f"({larger.text})-({smaller.text})")
