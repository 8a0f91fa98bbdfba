"""The plain arithmetic of #calc and #eval. It is parsed and worked out here, never executed."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

MAX_LENGTH = 2000  # characters

_NAMESPACES = re.compile(r"\b(Foam|std|constant|mathematical)::")
_CONSTANTS = {
    "pi": math.pi,
    "M_PI": math.pi,
    "twoPi": math.tau,
    "piByTwo": math.pi / 2,
    "true": 1,
    "false": 0,
}
_FROM_MATH = (
    "sqrt cbrt pow exp log log10 sin cos tan asin acos atan atan2 sinh cosh tanh hypot fabs"
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in _FROM_MATH.split()},
    "pi": lambda: math.pi,
    "abs": abs,
    "mag": lambda x: float(np.linalg.norm(x)) if np.ndim(x) else abs(x),
    "sqr": lambda x: _multiply(x, x),
    "min": lambda a, b: type(a + b)(min(a, b)),
    "max": lambda a, b: type(a + b)(max(a, b)),
    "floor": lambda x: float(math.floor(x)),
    "ceil": lambda x: float(math.ceil(x)),
    "round": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "degToRad": math.radians,
    "radToDeg": math.degrees,
    "scalar": float,
    "double": float,
    "label": int,
    "int": int,
    "vector": lambda x, y, z: np.array([x, y, z], np.float64),
}


def _multiply(a: Any, b: Any) -> Any:
    if np.ndim(a) and np.ndim(b):
        raise ValueError("a product of vectors")
    return a * b


def _divide(a: Any, b: Any) -> Any:
    """C++ drops the remainder of two whole numbers."""
    return int(a / b) if isinstance(a, int) and isinstance(b, int) else a / float(b)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: _multiply,
    ast.Div: _divide,
    ast.Mod: lambda a, b: type(a + b)(math.fmod(a, b)),
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: lambda a: int(not a),  # stands for !, which binds as tightly
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


def calculate(text: str, names: Mapping[str, Any], *, whole_numbers: bool) -> Any:
    """A number or a vector. Raises ValueError for anything but plain arithmetic.

    With `whole_numbers`, as in #calc, 1/2 is 0. In #eval it is 0.5.
    """
    if len(text) > MAX_LENGTH or re.search(r"[~#]|\*\*", text):
        raise ValueError("it is too long, or not arithmetic")
    text = _NAMESPACES.sub("", " ".join(text.split())).replace("&&", " and ").replace("||", " or ")
    known = {**_CONSTANTS, **names}

    def value(node: ast.AST) -> Any:
        found = _apply(node, value, known)
        return found if whole_numbers or np.ndim(found) else float(found)

    try:
        with np.errstate(all="raise"):
            result = value(ast.parse(re.sub("!(?!=)", "~", text).strip(), mode="eval").body)
        if np.isfinite(np.asarray(result, np.float64)).all():
            return result
    except (SyntaxError, LookupError, TypeError, ArithmeticError, RecursionError, MemoryError):
        pass
    raise ValueError("it is not plain arithmetic with a finite result")


def _apply(node: ast.AST, value: Callable[[ast.AST], Any], names: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(int() | float() as number):
            return number
        case ast.Name(name):
            return names[name]
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](value(operand))
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](value(left), value(right))
        case ast.Compare(left, [comparison], [right]):
            return int(_OPERATORS[type(comparison)](value(left), value(right)))
        case ast.BoolOp(joint, parts):
            return int((all if isinstance(joint, ast.And) else any)(map(value, parts)))
        case ast.Call(ast.Name(name), arguments, []):
            return _FUNCTIONS[name](*map(value, arguments))
    raise TypeError(type(node).__name__)
