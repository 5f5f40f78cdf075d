"""A sweep's headline numbers, gathered in one CSV and one plot."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from lqmfc.companion import plots
from lqmfc.problem.errors import InputError
from lqmfc.problem.values import read_number

FILES = ("sweep.csv", "sweep.png")


@dataclass
class Point:
    """The varied values of one point, as typed, and what became of it."""

    values: dict[str, str]
    title: str = ""
    seed: int | None = None
    headlines: dict[str, Any] | None = None
    error: str = ""

    @property
    def label(self) -> str:
        """The point in a message, such as ``beta=5 seed=1``."""
        return " ".join(f"{name}={value}" for name, value in self.values.items())


def write(points: list[Point], chapter: str, folder: Path) -> None:
    """Write the two files."""
    names = list(dict.fromkeys(name for point in points for name in point.headlines or {}))
    _write_csv(points, names, folder / FILES[0])
    _write_plot([point for point in points if point.headlines], names, chapter, folder / FILES[1])


def _number(text: str) -> float | None:
    try:
        return read_number("value", text)
    except InputError:
        return None


def _as_text(text: str) -> str:
    """Keep a spreadsheet from reading text as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def _write_csv(points: list[Point], names: list[str], path: Path) -> None:
    rows = []
    for point in points:
        row: dict[str, Any] = {"title": _as_text(point.title), "seed": point.seed}
        for name, text in point.values.items():
            row[name] = _as_text(text) if _number(text) is None else text.replace("−", "-")
        row |= {"status": "failed" if point.error else "done", "error": _as_text(point.error)}
        numbers = point.headlines or {}
        rows.append(row | {f"result_{n}" if n in row else n: numbers.get(n) for n in names})
    # Without a byte-order mark, Excel reads the file in a local code page.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def _write_plot(points: list[Point], names: list[str], chapter: str, path: Path) -> None:
    """Draw a panel for each number. The first name varied is the axis, and seeds make a band."""
    plt.switch_backend("agg")
    panels = plots.panels(2, max(1, math.ceil(len(names) / 2)), height=2.6)
    for axes, name in zip(panels, names, strict=False):
        _draw(axes, points, name)
    for axes in panels[len(names) :]:
        axes.set_axis_off()
    figure = plt.gcf()
    title = f"{chapter}: {points[0].title}" if points else f"{chapter}: every point failed"
    figure.suptitle(_plain(title), wrap=True)
    plots.finish(legend_columns=2)
    figure.savefig(path)
    plt.close(figure)


def _draw(axes: Axes, points: list[Point], name: str) -> None:
    across, *others = [varied for varied in points[0].values if varied != "seed"] or ["seed"]
    ticks = list(dict.fromkeys(point.values[across] for point in points))
    place = {tick: _number(tick) for tick in ticks}
    if None in place.values():  # matrices: show them as typed
        place = {tick: index for index, tick in enumerate(ticks)}
        axes.set_xticks(range(len(ticks)), [_plain(tick[:24]) for tick in ticks], rotation=15)

    curves: dict[str, dict[Any, list[float]]] = {}
    for point in points:
        value = (point.headlines or {}).get(name)
        if isinstance(value, float):  # neither skipped nor infinite
            label = ", ".join(f"{other} = {point.values[other]}" for other in others)
            curves.setdefault(label, {}).setdefault(place[point.values[across]], []).append(value)
    for label, curve in curves.items():
        x = sorted(curve)
        low, median, high = np.transpose([np.quantile(curve[at], [0, 0.5, 1]) for at in x])
        (line,) = axes.plot(x, median, marker="o", label=_plain(label))
        axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if not curves:
        axes.text(0.5, 0.5, "no finite value", ha="center", transform=axes.transAxes)
    axes.set(xlabel=across, title=name)
    limits = axes.dataLim
    for (low, high), scale in (
        (limits.intervalx, axes.set_xscale),
        (limits.intervaly, axes.set_yscale),
    ):
        if 0 < 30 * low <= high:
            scale("log")


def _plain(text: str) -> str:
    """Keep Matplotlib from reading text as math."""
    return text.replace("$", r"\$")
