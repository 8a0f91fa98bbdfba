"""From the bytes of an OpenFOAM file to its header and entries."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from romcore.io.foam.arithmetic import calculate
from romcore.io.foam.dictionary import Dictionary, Quoted, Unresolved, Whole, is_on, matches
from romcore.io.foam.files import MAX_DICTIONARY_BYTES, locate, named_path, read_bytes
from romcore.io.foam.scanner import COMPONENTS, Scanner
from romcore.io.foam.units import Units

MAX_NESTING = 48  # of brackets and includes together
MAX_EXPANSION = 100_000  # values and entries that macros and includes may add to one file

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.ASCII)
_MACRO = re.compile(r"\$(?:<\w+>)?(?:\{([^{}$]*)\}|([!:]?(?:\.\./|\.)*\w+(?:[./][A-Za-z_]\w*)*))")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_CALCULATIONS = ("#calc", "#eval")
# What becomes of a keyword that is there already.
_MODES = {"#merge": "merge", "#overwrite": "overwrite", "#default": "protect"}
_MODES |= {"#warn": "warn", "#error": "error"}
_INCLUDES = ("#include", "#includeIfPresent", "#sinclude")
# These need OpenFOAM's own files, or a compiler.
_ELSEWHERE = ("#includeEtc", "#sincludeEtc", "#includeFunc", "#includeModel", "#includeConstraint")
_ELSEWHERE_CODE = ("#codeStream", "#codeDict")
_IDLE = {"#message": 1, "#print": 1, "#calcInclude": 1, "#codeInclude": 1}  # and their arguments
_IDLE |= {"#codeBlock": 0, "#endCodeBlock": 0}


class FoamFile:
    """One file, with the scanner placed after its header."""

    def __init__(self, path: Path, data: bytes | None = None, *, case: Path | None = None) -> None:
        self.scanner = Scanner(read_bytes(path) if data is None else data, path)
        self.case = case or path.parent.parent
        self.header = Dictionary(path, "FoamFile")
        self._budget, self._mode = [MAX_EXPANSION], "merge"
        if self.scanner.peek() == "FoamFile":
            self.scanner.next()
            self.scanner.expect("{")
            self._entries(self.header, "}", 1)
            self.use_header(self.header)

    def use_header(self, header: Dictionary) -> None:
        """Take the format and the widths of numbers from `header`."""
        self.header = header
        arch = header.word("arch", "")
        order = ">" if "MSB" in arch else "<"
        self.scanner.binary = header.word("format", "ascii") == "binary"
        self.scanner.label = np.dtype(order + ("i8" if "label=64" in arch else "i4"))
        self.scanner.scalar = np.dtype(order + ("f4" if "scalar=32" in arch else "f8"))

    def dictionary(self) -> Dictionary:
        """The rest of the file as entries."""
        result = Dictionary(self.scanner.path)
        self._entries(result, "", 0)
        return result

    def named_dictionaries(self) -> Dictionary:
        """A list of entries, as in a mesh's boundary file."""
        result = Dictionary(self.scanner.path)
        if self.scanner.peek() == "(" or self.scanner.count() or self.scanner.peek():
            self.scanner.expect("(")
            self._entries(result, ")", 1)
        return result

    def values(self) -> list[Any]:
        """The rest of the file as one entry with no keyword, as a table's file is."""
        return self._values(Dictionary(self.scanner.path), "", 0)

    def _entries(self, scope: Dictionary, end: str, depth: int) -> None:
        scanner, branches = self.scanner, 0
        self._check_depth(depth)
        while (keyword := scanner.next()) != end:
            if keyword in ("#if", "#ifeq"):
                branches += self._enter_branch(keyword, scope, depth)
            elif keyword in ("#else", "#elif", "#endif") and branches:
                while keyword != "#endif":
                    keyword = self._skip_branch()
                branches -= 1
            elif keyword in _MODES:
                self._entry(scanner.next(), scope, _MODES[keyword], depth)
            elif keyword.startswith("#"):
                self._directive(keyword, scope, depth)
            elif keyword != ";":
                self._entry(keyword, scope, self._mode, depth)
        if branches:
            scanner.unexpected(keyword, "#endif")

    def _entry(self, keyword: str, scope: Dictionary, mode: str, depth: int) -> None:
        scanner = self.scanner
        if keyword in ("", ";", *_CLOSING, *_CLOSING.values()):
            scanner.unexpected(keyword, "a keyword or the end of a dictionary")
        if keyword.startswith("$"):
            found = self._macro(keyword, scope, depth)
            if isinstance(found, Dictionary) and scanner.peek() != "{":
                return scope.merge(found)
            if isinstance(found, list) and found and scanner.peek() != ";":
                keyword = f'"{found[0]}"' if isinstance(found[0], Quoted) else str(found[0])
            elif scanner.peek() != "{":
                return scope.unread.append(keyword)
        target = scope
        if keyword in scope.entries and mode == "error":
            scanner.fail(f"{keyword} is given twice")
        elif keyword in scope.entries and mode in ("protect", "warn"):
            target = scope.child(keyword)  # it is read, and dropped
        if scanner.peek() == "{":
            scanner.next()
            if mode == "overwrite" or not isinstance(target.entries.get(keyword), Dictionary):
                target.entries[keyword] = target.child(keyword)
            return self._entries(target.entries[keyword], "}", depth + 1)
        values = self._values(scope, ";", depth)
        if mode == "overwrite":
            target.entries.pop(keyword, None)
        if len(values) == 1 and isinstance(values[0], Dictionary):
            return target.set(keyword, values[0])
        return target.set(keyword, values if keyword in ("dimensions", "units") else _in_si(values))

    def _values(self, scope: Dictionary, end: str, depth: int) -> list[Any]:
        values: list[Any] = []
        while (token := self.scanner.next()) != end:
            if token in ("", "}", ")", "]"):
                self.scanner.unexpected(token, repr(end) if end else "a value")
            values += self._value(token, scope, depth)
            if end == ";" and token.startswith("#") and self.scanner.peek() in ("}", ""):
                break
        return values

    def _value(self, token: str, scope: Dictionary, depth: int) -> list[Any]:
        """What a token stands for, with any that belong to it."""
        scanner = self.scanner
        self._check_depth(depth)
        if token == "{":
            self._entries(inner := scope.child("{}"), "}", depth + 1)
            return [inner]
        if token == "(":
            return [self._values(scope, ")", depth + 1)]
        if token == "[":
            return [Units(scanner.until(b"]", 256).strip())]
        if token.startswith("List<") and token[5:-1] in COMPONENTS:
            return [scanner.numbers(token[5:-1])]
        if token == "#neg" or token.startswith("-$"):
            rest = scanner.next() if token == "#neg" else token[1:]
            return _scaled(self._value(rest, scope, depth + 1), -1.0)
        if token.startswith("${{"):
            return self._calculate("#eval", token[3:-2], scope, depth)
        if token.startswith("$"):
            entry = self._macro(token, scope, depth)
            return entry if isinstance(entry, list) else [entry]
        if token in _CALCULATIONS:
            text = scanner.braces() if scanner.peek() == "{" else scanner.next()
            text = text.strip('"').removeprefix("#{").removesuffix("#}")
            return self._calculate(token, text, scope, depth)
        if token.startswith("#"):
            if token in _ELSEWHERE_CODE:
                self._argument()
            return [Unresolved(_never_run(token[:16]))]
        if _NUMBER.fullmatch(token):
            return [Whole(token) if token.lstrip("+-").isdecimal() else float(token)]
        return [] if token == ";" else [Quoted(token[1:-1]) if token[:1] == '"' else token]

    def _calculate(self, directive: str, text: str, scope: Dictionary, depth: int) -> list[Any]:
        names: dict[str, Any] = {}

        def name(macro: re.Match[str]) -> str:
            reference, rest = macro[1] or macro[2] or "", ""
            while not macro[1] and "/" in reference and scope.macro(reference) is None:
                reference, _, last = reference.rpartition("/")  # a division, and no path
                rest = f"/{last}{rest}"
            entry = self._macro(f"${{{reference}}}", scope, depth)
            value = entry[-1] if isinstance(entry, list) and entry else None
            if isinstance(value, list) and all(isinstance(part, float) for part in value):
                value = np.array(value)
            elif not isinstance(value, float):
                raise ValueError(f"${reference} is not a number")
            whole = isinstance(value, Whole) and abs(value) < 2**53 and "<" not in macro[0]
            names[key := f"_{len(names)}"] = int(value) if whole else value
            return key + rest

        try:
            found = calculate(_MACRO.sub(name, text), names, whole_numbers=directive == "#calc")
        except ValueError as error:
            return [Unresolved(f"{_never_run(directive)} ({error})")]
        if np.ndim(found):
            return [found.tolist()]
        # OpenFOAM writes the result out and reads it again, so 2.0 comes back as 2.
        return [Whole(found) if found == int(found) and abs(found) < 1e6 else float(found)]

    def _macro(self, token: str, scope: Dictionary, depth: int) -> Any:
        self._check_depth(depth)
        reference = token[2:-1] if token.startswith("${") else token[1:]
        reference, has_default, default = self._expanded(reference, scope).partition(":-")
        file, _, inside = reference.rpartition("!")
        if file and locate(path := named_path(file, self.case, self.scanner.path.parent)):
            self._include(path, other := Dictionary(path), depth)
            entry = other.macro(inside)
        else:
            entry = scope.macro(reference)
        if entry is None and has_default:
            scope.unread.append(token)  # the solver's environment may have had a value
            return self._value(default, scope, depth + 1) if default else []
        if entry is None:
            return Unresolved(f"uses {token[:80]}, which is not defined")
        self._spend(entry, 0)
        if isinstance(entry, Dictionary):
            copy = scope.child(token)  # a dictionary may name one that encloses it
            copy.merge(entry)
            return copy
        return entry

    def _expanded(self, text: str, scope: Dictionary) -> str:
        """With the macros in it replaced, innermost first. Those with no definition stay."""

        def word(macro: re.Match[str]) -> str:
            name, slash, rest = (macro[1], "", "") if macro[1] else (macro[2] or "").partition("/")
            entry = scope.macro(name)
            if not (isinstance(entry, list) and len(entry) == 1):
                return macro[0]
            return f"{entry[0]:g}" if isinstance(entry[0], float) else f"{entry[0]}{slash}{rest}"

        for _ in range(4 * ("$" in text)):
            text = _MACRO.sub(word, text[:1024])
        return text

    def _spend(self, entry: Any, depth: int) -> None:
        """Count what a macro adds: macros of macros can grow exponentially."""
        self._check_depth(depth)
        self._budget[0] -= 1
        if self._budget[0] < 0:
            self.scanner.fail(f"macros and includes expand to over {MAX_EXPANSION} values")
        if isinstance(entry, list | Dictionary):
            for part in entry if isinstance(entry, list) else entry.entries.values():
                self._spend(part, depth + 1)

    def _enter_branch(self, directive: str, scope: Dictionary, depth: int) -> bool:
        """Go to the first branch that holds. False if none does, and the #endif is passed."""

        def operand() -> Any:
            found = self._value(self.scanner.next(), scope, depth + 1)
            value = found[0] if found else ""
            if not isinstance(value, str | float):
                reason = value.reason if isinstance(value, Unresolved) else "needs a word"
                self.scanner.fail(f"{directive} {reason}")
            return value

        while directive not in ("#else", "#endif"):
            if _alike(operand(), operand()) if directive == "#ifeq" else is_on(operand()):
                return True
            directive = self._skip_branch()
        return directive == "#else"

    def _skip_branch(self) -> str:
        """The #else, #elif or #endif that ends it."""
        inner = 0
        while (token := self.scanner.next()) not in ("#else", "#elif", "#endif") or inner:
            if not token:
                self.scanner.unexpected(token, "#endif")
            inner += (token in ("#if", "#ifeq")) - (token == "#endif")
        return token

    def _directive(self, directive: str, scope: Dictionary, depth: int) -> None:
        scanner = self.scanner
        if directive in _INCLUDES:
            name = self._expanded(scanner.next().strip('"'), scope)
            if locate(path := named_path(name, self.case, scanner.path.parent)):
                self._include(path, scope, depth)
            elif directive == "#include":
                scanner.fail(f"the included file {path} does not exist")
            elif "$" in path.name + name.partition("/")[0].removeprefix("$FOAM_CASE"):
                scope.unread.append(f"{directive} {name}")
        elif directive == "#inputMode":
            mode = scanner.next()
            if mode not in ("default", *_MODES.values()):
                scanner.unexpected(mode, "an input mode")
            self._mode = "merge" if mode == "default" else mode
        elif directive == "#remove":
            for name in self._argument():
                named = [
                    key for key in scope.entries if name[0] == '"' and matches(name[1:-1], key)
                ]
                for key in (name, *named):
                    scope.entries.pop(key, None)
        elif directive in (*_ELSEWHERE, *_ELSEWHERE_CODE):
            name = "".join(self._argument()[:1]).strip('"') * (directive in _ELSEWHERE)
            scope.unread.append(f"{directive} {name}".strip())
            if scanner.peek() == "(":
                self._argument()
        elif directive in _IDLE:
            for _ in range(_IDLE[directive]):
                self._argument()
        else:
            scanner.fail(f"romserve does not know the directive {directive[:40]}, or not here")

    def _open(self, path: Path) -> "FoamFile":
        return FoamFile(path, case=self.case)

    def _include(self, path: Path, scope: Dictionary, depth: int) -> None:
        included = self._open(path)
        self._budget[0] -= 100
        self._spend(None, depth)
        included._budget, included._mode = self._budget, self._mode
        included._entries(scope, "", depth + 1)
        self._mode = included._mode

    def _argument(self) -> list[str]:
        """One token, or those of one bracketed group."""
        depth, tokens = 0, []
        while token := self.scanner.next():
            depth += (token in _CLOSING) - (token in _CLOSING.values())
            tokens += [token] * (token not in "()")
            if depth <= 0:
                break
        return tokens

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_NESTING:
            self.scanner.fail(f"brackets or includes are nested more than {MAX_NESTING} deep")


def _never_run(directive: str) -> str:
    return f"is set by {directive}, which romserve never runs; write the value out"


def _alike(a: str | float, b: str | float) -> bool:
    """A string in quotes is a pattern."""
    if isinstance(a, float) or isinstance(b, float):
        return a == b
    return a == b or any(isinstance(x, Quoted) and matches(x, y) for x, y in ((a, b), (b, a)))


def _in_si(values: list[Any]) -> list[Any]:
    """Units may stand before or after the value."""
    units = [value for value in values if isinstance(value, Units)]
    if not units or "table" in (value for value in values if isinstance(value, str)):
        return values
    if len(units) > 1:
        return [Unresolved("has units twice")]
    try:
        return _scaled([value for value in values if value is not units[0]], units[0].factor)
    except ValueError as error:
        return [Unresolved(str(error))]


def _scaled(value: Any, factor: float) -> Any:
    if factor == 1:
        return value
    if isinstance(value, list):
        return [_scaled(part, factor) for part in value]
    if isinstance(value, np.ndarray) and not value.strides[0] and len(value):  # N{value}
        return np.broadcast_to(value[0] * factor, value.shape)
    return value * factor if isinstance(value, float | np.ndarray) else value


def read_dictionary(path: Path) -> Dictionary:
    return FoamFile(path, read_bytes(path, MAX_DICTIONARY_BYTES)).dictionary()
