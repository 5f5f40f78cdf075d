"""A parser for numbers and matrices as MATLAB, NumPy and Fortran write them.

It knows lists, products, quotients, powers, transposes and a few functions. It has no sums, since
``[1 -2]`` and ``[1 - 2]`` differ by one space. Nothing is handed to Python to evaluate.
"""

import math
import re
from typing import Any

import numpy as np

MAX_ENTRIES = 4 * 10**6

_NUMBER = r"(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eEdD][+-]?\d+)?"
_TOKEN = re.compile(rf"([^\S\n]*)({_NUMBER}|\.T\b|\.?'|\*\*|[^\W\d]\w*(?:\.(?!T\b)\w+)*|\S|\n)")
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "’": "'", "\r": "\n"})
_CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf, "nan": math.nan}
_CLOSING = {"[": "]", "(": ")"}
_FILLED: dict[str, Any] = {"eye": np.eye, "identity": np.eye, "zeros": np.zeros, "ones": np.ones}


class ParseError(ValueError):
    """The text spells no number or matrix. The message is a hint, or is empty."""


def parse(text: str) -> Any:
    """Return the float, nested lists or array that the text spells."""
    text = re.sub(r"""(?<![\w\])])(["'])([-+\w.]+)\1""", r"\2", text.translate(_SIGNS))
    text = re.sub(r",\s*dtype=[\w.]+", "", without_comments(text)).strip().removesuffix(";")
    if text.count("[") == 1:  # MATLAB's continuation. On a line of its own, NumPy left rows out.
        text = re.sub(r"(?<=\S)[ \t]*\.\.\.[ \t]*\n", " ", text)
    if scaled := re.fullmatch(rf"\[?\s*({_NUMBER})[ \t]*\*[ \t]*\n([^\[\]]*)\]?", text):
        text = f"{scaled[1]} * [{scaled[2]}]"  # the common factor above what MATLAB prints
    elif re.search(r"[;\n]", text) and not re.search(r"[\[(]|\d,\d", text):
        text = f"[{text}]"
    try:
        with np.errstate(all="ignore"):
            return _Parser(text).whole()
    except ParseError:
        raise
    except (TypeError, ValueError, OverflowError, RecursionError):
        raise ParseError from None


def without_comments(text: str) -> str:
    """Drop the comments between the rows of a matrix. A percent sign with no words is kept."""
    return re.sub(r"(?<=[\s;])(#|%+[ \t]*[^\W\d]).*(?=\n)", "", text)


class _Parser:
    """Recursive descent over tokens. ``depth`` counts the brackets that are open."""

    def __init__(self, text: str) -> None:
        self._tokens = [("", ""), *reversed(_TOKEN.findall(text.rstrip()))]
        self._entries = self._operations = 0

    def whole(self) -> Any:
        value = self._product(depth=0)
        if self._next:
            raise ParseError
        return value

    @property
    def _next(self) -> str:
        return self._tokens[-1][1]

    @property
    def _spaced(self) -> bool:
        return bool(self._tokens[-1][0])

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop()[1] if self._next in wanted else ""

    def _product(self, depth: int) -> Any:
        value = self._signed(depth)
        while operator := self._take("*", "/"):
            self._operations += 1
            left, right = np.array(value, dtype=float), np.array(self._signed(depth), dtype=float)
            if right.size > 1 and (left.size > 1 or operator == "/"):
                raise ParseError("A matrix can only be multiplied or divided by a number.")
            value = left * right if operator == "*" else left / right
        return value

    def _signed(self, depth: int) -> Any:
        sign = self._take("-", "+")
        if sign and self._spaced and depth:
            raise ParseError("Sums are not worked out, and a sign must touch its number.")
        value = self._atom(depth)
        if not self._spaced and self._take("'", ".'"):
            value = np.atleast_2d(value).T if np.ndim(value) else value
        elif self._take(".T"):
            value = np.transpose(value)
        if self._take("^", "**"):
            self._operations += 1
            power = (-1 if self._take("-", "+") == "-" else 1) * _scalar(self._atom(depth))
            value = np.power(_scalar(value), power)
        if sign != "-":
            return value
        return -value if isinstance(value, float) else np.negative(value)

    def _atom(self, depth: int) -> Any:
        word = self._take(self._next) if self._next else ""
        if word in _CLOSING:
            before = self._operations
            items = self._list(_CLOSING[word], depth)
            # Parentheses hold a tuple, unless they group a product or stand inside one.
            worked = self._operations > before or self._next in ("*", "/", "^", "**")
            lone = word == "(" and len(items) == 1 and np.ndim(items[0]) == 0
            return items[0] if lone and worked else items
        if re.match(r"\.?\d", word):
            return float(word.lower().replace("d", "e"))
        name = re.sub(r"^(np|numpy|math)\.", "", word)
        if name.lower() in _CONSTANTS:
            return _CONSTANTS[name.lower()]
        if name.isidentifier() and self._take("("):
            return self._call(name, self._list(")", depth + 1), numpy=name != word)
        raise ParseError(f"{word[:30]!r} is not a number." if name.isidentifier() else "")

    def _list(self, closing: str, depth: int) -> list[Any]:
        """A semicolon ends a row of numbers. So does a line break, in the outermost brackets."""
        rows: list[list[Any]] = [[]]
        apart = True
        while not self._take(closing):
            if end := self._take(";", "\n"):
                rows += [[]] if end == ";" or not depth else []
                apart = True
            elif apart or self._spaced or (self._next in _CLOSING and np.ndim(rows[-1][-1])):
                rows[-1].append(self._product(depth + 1))
                apart = bool(self._take(","))
            else:
                raise ParseError
            if end and any(rows):  # a line may begin with its comma
                self._take(",")
        items = [item for row in rows for item in row]
        nested = any(isinstance(item, list) for item in items)
        if len(rows) == 1 or nested or (depth and max(map(len, rows)) == 1):
            return items
        return [row for row in rows if row]

    def _call(self, name: str, arguments: list[Any], numpy: bool) -> Any:
        one = arguments[0] if len(arguments) == 1 else None
        if name in ("array", "asarray", "matrix", "float64", "float32") and one is not None:
            return one
        if name == "sqrt":
            return np.sqrt(_scalar(one))
        if name == "diag":
            diagonal = np.array(arguments if one is None else one, dtype=float)
            if diagonal.size != max(diagonal.shape, default=1):
                raise ParseError("diag needs one list of numbers.")
            self._spend(diagonal.size**2)
            return np.diag(diagonal.ravel())
        if name not in _FILLED:
            raise ParseError(f"The functions are array, diag, sqrt, {', '.join(_FILLED)}.")
        sizes = np.ravel(arguments).tolist()
        if not (0 < len(sizes) < 3 and all(size >= 1 and size.is_integer() for size in sizes)):
            raise ParseError(f"{name} needs one or two whole numbers.")
        shape = (int(sizes[0]), int(sizes[-1]))
        self._spend(math.prod(shape))
        if _FILLED[name] is np.eye:
            return np.eye(*shape)
        return _FILLED[name](shape[: len(sizes)] if numpy else shape)  # np.ones(2) is a vector

    def _spend(self, entries: int) -> None:
        self._entries += entries
        if self._entries > MAX_ENTRIES:
            raise ParseError(f"That is past the limit of {MAX_ENTRIES:,} entries.")


def _scalar(value: Any) -> float:
    if value is None or np.size(value) != 1:
        raise ParseError("Powers and roots are for numbers only.")
    return float(np.ravel(value)[0])
