"""How results look in a notebook: a table of their fields, rounded alike on every machine."""

import dataclasses
import html
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lqmfc.problem.values import Array, ReadOnly

_MOST_ENTRIES = 64


def rounded(value: float, direction: Callable[[float], int] = round, digits: int = 2) -> float:
    """Return a setting with few significant digits, which read well and suit every machine."""
    if not 0 < value < math.inf:
        return value
    exponent = math.floor(math.log10(value) + 1e-9) - digits + 1
    return float(f"{direction(round(value / 10.0**exponent, 6))}e{exponent}")


def format_value(value: Any, digits: int = 4) -> str:
    """Return a number or a matrix as text, one line for each row. Round-off shows as 0."""
    if dataclasses.is_dataclass(value):
        return "\n".join(f"{name}: {text}" for name, text in _rows(value).items())
    if isinstance(value, complex):
        imaginary = f" ± {abs(value.imag):.{digits}g}i" if value.imag else ""
        return f"{value.real + 0.0:.{digits}g}{imaginary}"
    if not isinstance(value, float | np.ndarray):
        return str(value)
    array = np.asarray(value, dtype=float)
    if array.size > _MOST_ENTRIES or array.ndim > 2:
        return f"array of shape {array.shape}"
    array = np.atleast_2d(array)
    array = np.where(_is_round_off(array), 0.0, array)
    cells = [[f"{entry:.{digits}g}" for entry in row] for row in array]
    if array.size == 1:
        return cells[0][0]
    width = max(len(cell) for row in cells for cell in row)
    return "\n".join("[" + " ".join(cell.rjust(width) for cell in row) + "]" for row in cells)


def _is_round_off(matrix: Array) -> Any:
    """Mark the entries below 1e-12 of the largest, unless the matrix's units explain them."""
    size = np.where(np.isfinite(matrix), abs(matrix), 0.0)
    if not size.any():
        return matrix == 0
    share = size / size.max()
    rows, columns = share.max(axis=1), share.max(axis=0)
    # A short decimal in a small row or column was typed.
    real = np.array([[x > 0 and float(f"{x:.8g}") == x for x in row] for row in size])
    real &= np.minimum.outer(rows, columns) < 1e-3
    # A small row and a small column, each clear of round-off, meet in an entry that is smaller yet.
    real |= np.outer(rows > 1e-12, columns > 1e-12) & (share > 1e-9 * np.outer(rows, columns))
    if share.shape[0] == share.shape[1] and share.diagonal().max() == 1:
        # A block that nothing couples to the large states got no round-off from them. What is
        # left of a subtraction has few bits, and does not count.
        scale = np.outer(*[np.sqrt(share.diagonal())] * 2)
        coupled = (np.maximum(share, share.T) > 1e-12 * scale)[:, share.diagonal() > 1e-12]
        apart = ~coupled.any(axis=1) & (np.frexp(size.diagonal())[0] * 2**24 % 1 > 0)
        real |= np.outer(apart, apart) & (share > 1e-9 * scale)
    return np.isfinite(matrix) & (share <= 1e-12) & ~real


def html_table(caption: str, rows: dict[str, str]) -> str:
    """Return a two-column table. Its text is escaped, and kept from MathJax."""
    body = "".join(
        f"<tr><th>{html.escape(name)}</th>"
        f'<td style="text-align:left;white-space:pre;font-family:monospace">{html.escape(text)}'
        "</td></tr>"
        for name, text in rows.items()
    )
    return (
        '<table class="lqmfc tex2jax_ignore mathjax_ignore">'
        f"<caption>{html.escape(caption)}</caption>{body}</table>"
    )


def _rows(result: Any, prefix: str = "") -> dict[str, str]:
    """Return the text of each field. A nested result gives a row to each of its own."""
    rows: dict[str, str] = {}
    for name, value in getattr(type(result), "_shown", Displayed._shown)(result).items():
        if dataclasses.is_dataclass(value):
            rows |= _rows(value, f"{prefix}{name}.")
        else:
            rows[prefix + name] = format_value(value)
    return rows


class Displayed(ReadOnly):
    """Makes a dataclass show as a table in a notebook. ``_shown`` chooses the rows."""

    def _shown(self: Any) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, _rows(self))

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": f"{type(self).__name__}\n{format_value(self)}"}
