"""What the chapters on E1 to E5 share: a safe radius, the figure of a rate, and its check."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lqmfc.analysis.directions import COMPARED, GAINS, Curve, stability_radius
from lqmfc.analysis.rates import Curves
from lqmfc.companion import plots
from lqmfc.companion.report import num, say, table
from lqmfc.problem.display import rounded
from lqmfc.simulation.scenario import Scenario

NAMES = {"algorithm-1": "printed", "two-point": "two-point"}
SYMBOLS = {"theta": r"\theta", "zeta": r"\zeta"}

#: One slope for all, or one for each estimator or each curve. None is no prediction.
Slopes = float | Mapping[Any, float | None] | None


def safe_radius(scenario: Scenario) -> float:
    """Return the scenario's r, or say why a smaller one is used: the terms need a finite J."""
    limit = stability_radius(scenario.model, scenario.start)
    if scenario.r <= 0.9 * limit:
        return scenario.r
    r = rounded(limit / 2, math.floor)
    say(
        f"At a distance of {num(limit)} from the start, a policy may no longer be stabilising. "
        f"So this chapter uses $r$ = {num(r)} in place of {num(scenario.r)}."
    )
    return r


def _slope_of(curve: Curve, slopes: Slopes) -> float | None:
    if not isinstance(slopes, Mapping):
        return slopes
    return slopes[curve] if curve in slopes else slopes[curve.estimator]


def label(curve: Curve) -> str:
    """Return the name of a curve, as Markdown."""
    return f"{NAMES[curve.estimator]}, ${SYMBOLS[curve.gain]}$"


def _draw(axes: Axes, curves: Curves, curve: Curve, **style: Any) -> None:
    """Draw the root mean square, in a band that holds it for 80% of 20 batches of the runs."""
    rms, colour = curves.rms(curve), plots.COLOURS[curve.estimator]
    if not (seen := rms > 0).any():
        return
    batches = [
        [np.sqrt(np.mean(np.square(batch))) for batch in np.array_split(runs, min(len(runs), 20))]
        for runs in curves.runs[curve]
    ]
    low, high = np.quantile(batches, [0.1, 0.9], axis=1)
    size = 7.5 if curve.estimator == "algorithm-1" else 4.5  # so that equal errors both show
    axes.plot(curves.x[seen], rms[seen], color=colour, markersize=size, zorder=3, **style)
    axes.fill_between(curves.x[seen], low[seen], high[seen], color=colour, alpha=0.2, linewidth=0)
    axes.set(xscale="linear" if curves.exponential else "log", yscale="log")


def _guide(axes: Axes, curves: Curves, curve: Curve, slope: float) -> None:
    """Draw the predicted slope through the middle of the fit, over the errors that are not zero."""
    x, rms = curves.x[curves.window], curves.rms(curve)[curves.window]
    middle = len(x) // 2
    if rms[middle] > 0:
        shift = curves.x - x[middle] if curves.exponential else np.log(curves.x / x[middle])
        guide = rms[middle] * np.exp(slope * shift)
        seen = curves.rms(curve) > 0
        axes.plot(curves.x[seen], guide[seen], "--", color=plots.INK, lw=1, label="predicted rate")


def plot_rates(
    curves: Curves,
    predicted: Slopes,
    xlabel: str,
    ylabel: str,
    beside: tuple[str, Curves, Slopes] | None = None,
) -> None:
    """Show a panel for θ and one for ζ, with both estimators and their predicted slopes.

    ``beside`` adds hollow squares: their name, their errors and their predicted slopes.
    """
    families = [("", curves, predicted, {"marker": "o"})]
    if beside is not None:
        hollow = {"marker": "s", "markerfacecolor": "white"}
        families.append((f", {beside[0]}", beside[1], beside[2], hollow))
    both = plots.panels(2, sharex=True, sharey=True)
    for axes, gain in zip(both, GAINS, strict=True):
        for (suffix, family, slopes, style), estimator in product(families, COMPARED):
            curve, name = Curve(estimator, gain), NAMES[estimator] + suffix
            slope = _slope_of(curve, slopes)
            _draw(axes, family, curve, label=name, linestyle="-" if slope is None else "", **style)
            if slope is not None:
                _guide(axes, family, curve, slope)
        if not axes.lines:
            axes.text(0.5, 0.5, "zero, to round-off", ha="center", transform=axes.transAxes)
        axes.set(xlabel=xlabel, title=f"for ${SYMBOLS[gain]}$")
    both[0].set_ylabel(ylabel)
    plots.show()


def check_rates(
    curves: Curves, predicted: Slopes, tolerance: float, symbol: str, applies: bool = True
) -> None:
    """Show each fitted slope beside the predicted one, and raise if the theory applies and fails.

    The table also gives the error at both ends of the setting called ``symbol``.
    """
    rows, missed = [], []
    for curve in curves.runs:
        fitted, expected = curves.slope(curve), _slope_of(curve, predicted)
        rms = curves.rms(curve)
        rows.append(
            {"Error": label(curve)}
            | {f"At ${symbol}$ = {num(curves.x[end])}": rms[end] for end in (0, -1)}
            | {"Fitted slope": slope_text(fitted), "Predicted": expected}
        )
        if fitted is not None and expected is not None and not abs(fitted - expected) <= tolerance:
            missed.append(f"{curve.estimator} for {curve.gain} has {fitted:.3f}, not {expected:g}")
    table(rows)
    if applies and missed:
        raise AssertionError(f"A slope is off by more than {tolerance:g}: {'; '.join(missed)}.")


def slope_text(slope: float | None) -> str:
    """Return a slope with three decimals, or say that the error had none."""
    if slope is None:
        return "none: it vanishes"
    return f"{round(slope, 3) + 0.0:.3f}".replace("-", "−")
