"""The one reader of numbers and arrays, for ``Model``, files, ``-p`` and notebook parameters."""

import json
import math
import numbers
import re
import reprlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lqmfc.problem.errors import InputError

Array: TypeAlias = NDArray[np.float64]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

MAX_DIMENSION = 1000
MAX_COUNTS = {"n": 10**7, "n_exact": 10**7, "N": 10**12, "samples": 10**7, "iterations": 10**7}

_MINUS = str.maketrans({"−": "-", "–": "-"})
_TOKEN = re.compile(r"[^\s,;\[\]()]+")


def read_number(name: str, value: Any) -> float:
    """Return a finite float, from a number or from text such as ``"1e-3"``."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if value is None or (isinstance(value, str) and not value.strip()):
        raise InputError(f"{name} is empty, but needs a number.")
    try:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Number):
            raise TypeError
        if isinstance(value, complex):
            raise TypeError
        number = float(value.translate(_MINUS) if isinstance(value, str) else value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        comma = isinstance(value, str) and re.search(r"\d,\d", value)
        hint = " Write decimals with a point, and no thousands separator." if comma else ""
        raise InputError(f"{name} needs a number, but got {reprlib.repr(value)}.{hint}") from None
    if not math.isfinite(number):
        raise InputError(f"{name} needs a finite number, but got {number}.")
    return number


def read_positive(name: str, value: Any) -> float:
    """Return a finite float above zero."""
    number = read_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, but is {number:g}.")
    return number


def read_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number, from ``100``, ``100.0`` or ``"1e2"``, within its limit."""
    number = read_number(name, value)
    if not number.is_integer():
        raise InputError(f"{name} needs a whole number, but got {number!r}.")
    exact = isinstance(value, numbers.Integral) or str(value).strip().isdecimal()
    count = int(value) if exact else int(number)  # a float would round a long seed
    if count < least:
        raise InputError(f"{name} must be at least {least}, but is {count}.")
    if count > MAX_COUNTS.get(name, count):
        raise InputError(f"{name} is {number:g}, past the limit of {MAX_COUNTS[name]:,}.")
    return count


def read_rng(rng: Seed) -> np.random.Generator:
    """Return the generator itself, or a new one from a seed."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng needs a whole number from 0 up or a NumPy Generator, but got {rng!r}."
        ) from None


def read_array(name: str, value: Any, axes: int = 2) -> Array:
    """Return a new float array with at most ``axes`` axes, from numbers, nested lists or text."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        _check_extent(name, value.shape, axes)
        array = np.array(value, dtype=float, order="C")
        if not np.isfinite(array).all():
            raise InputError(f"{name} needs finite numbers, but holds NaN or infinity.")
        return array
    nested = _read_nested(name, value, axes)
    try:
        return np.array(nested, dtype=float)
    except ValueError:
        raise InputError(f"{name} is ragged: every row needs the same length.") from None


def frozen(array: Array) -> Array:
    """Return the array, made read-only."""
    array.setflags(write=False)
    return array


def _check_extent(name: str, shape: tuple[int, ...], axes: int) -> None:
    if len(shape) > axes:
        raise InputError(f"{name} is nested too deeply: it has more axes than it can take.")
    if 0 in shape:
        raise InputError(f"{name} is empty, but needs numbers.")
    if max(shape, default=0) > MAX_DIMENSION:
        raise InputError(
            f"{name} has a dimension of {max(shape)}, past the limit of {MAX_DIMENSION}."
        )


def _read_nested(name: str, value: Any, axes: int) -> Any:
    if isinstance(value, str):
        value = _split_text(name, value)
    elif hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, str | bytes) or not isinstance(value, Sequence):
        return read_number(name, value)
    if len(value) == 1 and isinstance(value[0], str) and re.search(r"\S[\s;]+\S", value[0]):
        value = _split_text(name, f"[{value[0]}]")  # YAML reads [1 0; 0 2] as one word in a list
    _check_extent(name, (len(value),), axes)
    return [_read_nested(name, item, axes - 1) for item in value]


def _split_text(name: str, text: str) -> Any:
    """Split ``[[1, 0], [0, 2]]`` or ``[1 0; 0 2]`` into lists of words. Leave other text alone."""
    body = text.strip().replace("(", "[").replace(")", "]")
    if not body.startswith("["):
        return text
    if re.search(r"\d,\d", body) and re.search(r"\d[ \t]+[-−]?\d", body):
        raise InputError(
            f"{name} separates numbers by both spaces and commas, in {reprlib.repr(text)}. "
            "Use one of the two, and write decimals with a point."
        )
    if body.count("[") == 1 and body.endswith("]") and re.search(r"[;\n]", body):
        rows = [row for row in re.split(r"[;\n]", body[1:-1]) if row.strip()]
        body = "[" + ",".join(f"[{row}]" for row in rows) + "]"
    quoted = _TOKEN.sub(lambda word: json.dumps(word[0].strip("\"'")), body)
    quoted = re.sub(r'(?<=["\]])\s*;?\s*(?=["\[])', ",", re.sub(r",\s*\]", "]", quoted))
    try:
        return json.loads(quoted)
    except (ValueError, RecursionError):
        raise InputError(
            f"{name} needs a matrix such as [[1, 0], [0, 2]] or [1 0; 0 2], "
            f"but got {reprlib.repr(text)}."
        ) from None
