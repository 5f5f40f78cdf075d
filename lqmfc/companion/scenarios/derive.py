"""Settings chosen from a model, for those that a scenario leaves out.

Each is rounded to a few digits, so that it reads well and is the same on every machine.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq

from lqmfc.exact.costs import cost, tail_costs
from lqmfc.exact.optimum import gradient, solve
from lqmfc.exact.regulator import Evaluation, Regulator, regulators
from lqmfc.learning.descent import descend
from lqmfc.learning.schedules import paper_steps
from lqmfc.problem.display import rounded
from lqmfc.problem.errors import DivergenceError
from lqmfc.problem.model import Model
from lqmfc.problem.policy import Policy
from lqmfc.problem.values import MAX_COUNTS, Array


def derive_start(model: Model, part: Regulator) -> Array:
    r"""Return a stabilising gain that steers too hard: it raises :math:`\operatorname{tr} K` by half.

    The gain is :math:`\theta^* - t R^{-1} D^\top P`, where P is a Lyapunov function of the optimal
    closed loop. P stays one for every t > 0, so the gain is stabilising. It stops short if the
    loop would become ten times faster than the optimal one, which no time grid could afford.
    """
    best, solution = part.optimum, solve(model)
    direction = -np.linalg.solve(part.R, part.D.T @ best.lyapunov.solve_transposed(np.eye(model.d)))
    direction = direction if direction.any() else -np.ones_like(direction)
    direction /= np.linalg.norm(direction)
    scale = max(np.trace(best.K), np.trace(solution.K + solution.Lambda) / 10) or 1.0

    def speed(gain: Array) -> float:
        return np.abs(np.linalg.eigvals(part.closed_loop(gain))).max()

    fastest = 10 * speed(best.gain)

    def overshoot(t: float) -> float:
        gain = best.gain + t * direction
        return max(np.trace(part.at(gain).K - best.K) / scale - 0.5, speed(gain) / fastest - 1)

    t = math.sqrt(scale * abs(best.worst_eigenvalue.real) / np.linalg.norm(part.R, 2))
    while overshoot(t) < 0:
        t *= 2
    gain = best.gain + brentq(overshoot, 0, t, rtol=1e-6, xtol=1e-9 * t) * direction
    short = gain.round(2 - math.floor(math.log10(np.abs(gain).max() or 1.0))) + 0.0
    return short if part.at(short).cost <= 1.05 * part.at(gain).cost else gain


def derive_settings(model: Model, start: Policy, given: dict[str, Any]) -> dict[str, Any]:
    """Return the given settings, completed. Later choices build on earlier ones."""
    settings = dict(given)
    rules: dict[str, Callable[[], Any]] = {
        "T": lambda: _horizon(model, start),
        "n": lambda: _time_steps(model, start, settings["T"]),
        "scheme": lambda: "euler" if "n" in given else "exact",
        "n_exact": lambda: given["n"] if "n" in given and settings["scheme"] == "exact" else 30,
        "N": lambda: _agents(model, start),
        "samples": lambda: int(rounded(16 + 8 * model.m * model.d, math.ceil, digits=1)),
        "r": lambda: _radius(model, start),
        "rho": lambda: _step(model, start),
        "iterations": lambda: _iterations(model, settings["rho"]),
        "seed": lambda: 0,
    }
    for name, rule in rules.items():
        if name not in settings:
            settings[name] = rule()
    return settings


def _ends(model: Model, start: Policy) -> list[Evaluation]:
    """Return both regulators at both ends of a run: the start and the optimum."""
    parts = regulators(model)
    first, second = parts.deviation, parts.mean
    return [first.at(start.theta), second.at(start.zeta), first.optimum, second.optimum]


def _horizon(model: Model, start: Policy) -> float:
    """Return a horizon that leaves out a thousandth of the cost, at most, at both ends."""
    ends = _ends(model, start)
    rates = [-2 * end.worst_eigenvalue.real for end in ends]
    theta, zeta = (np.array([end.gain for end in ends[i::2]]) for i in (0, 1))
    totals = np.array([ends[0].cost + ends[1].cost, ends[2].cost + ends[3].cost])
    T = math.log(1e3) / max(model.beta, *rates)
    for _ in range(200):
        tails = tail_costs(model, theta, zeta, T) - math.exp(-model.beta * T) * model.upsilon
        if (tails <= 1e-3 * totals.max()).all():
            break
        T *= 1.15
    return rounded(T, math.ceil)


def _time_steps(model: Model, start: Policy, T: float) -> int:
    """Return a grid that resolves the fastest rate: finely up to 300 steps, stably beyond."""
    ends = _ends(model, start)
    shifted = np.concatenate([np.linalg.eigvals(e.regulator.closed_loop(e.gain)) for e in ends])
    speeds = np.abs(shifted + model.beta / 2)
    fine = 15 * T * max(model.beta, speeds.max())
    # Euler's scheme keeps at least three quarters of the decay rate of every mode.
    stable = 2 * T * (speeds**2 / -shifted.real).max()
    return min(MAX_COUNTS["n"], int(rounded(max(50, min(fine, 300), stable), math.ceil)))


def _agents(model: Model, start: Policy) -> int:
    """Return enough agents to bias the cost by a thousandth, and for the statistics engine."""
    ends = _ends(model, start)
    total = ends[0].cost + ends[1].cost
    bias = abs(np.vdot(ends[1].K - ends[0].K, ends[0].regulator.M))  # N times the bias
    rows = 2 * model.d + model.m + model.gamma.shape[1] + 1
    return int(rounded(max(20 * rows, 1e3 * bias / total if total else 0), math.ceil, digits=1))


def _curvatures(model: Model, ends: list[Evaluation]) -> list[float]:
    r"""Return the norm of :math:`2 R \otimes \Sigma`, which at the optimum is the Hessian."""
    return [float(2 * np.linalg.norm(model.R, 2) * np.linalg.norm(e.Sigma, 2)) for e in ends]


def _radius(model: Model, start: Policy) -> float:
    """Return a radius that raises the cost by 1% at most, and stays well inside the stable set."""
    ends = _ends(model, start)
    scale = ends[2].cost + ends[3].cost or ends[0].cost + ends[1].cost or 1.0
    radius = math.sqrt(0.02 * scale / (max(_curvatures(model, ends)) or 1.0))
    for end in ends:
        # The Lyapunov function P survives every change of the gain below 1 / (2 ‖P D‖).
        reach = 2 * np.linalg.norm(end.lyapunov.solve_transposed(np.eye(model.d)) @ model.D, 2)
        radius = min(radius, 0.25 / reach) if reach else radius
    return rounded(radius, math.floor)


def _step(model: Model, start: Policy) -> float:
    """Return a first step of the paper's schedule whose last, 2.4 times larger, still descends."""
    rho = 0.4 / (max(_curvatures(model, _ends(model, start))) or 1.0)
    for _ in range(60):
        try:
            trial = descend(partial(gradient, model), start, paper_steps(rho)[-1], iterations=5)
            costs = np.array([cost(model, trial.policy(k)) for k in range(6)])
            if np.isfinite(costs).all() and (np.diff(costs) <= 1e-9 * abs(costs[0])).all():
                break
        except DivergenceError:
            pass
        rho /= 2
    return rounded(rho, math.floor)


def _iterations(model: Model, rho: float) -> int:
    """Return enough steps to shrink the slowest mode's cost a thousandfold, from 60 to 200."""
    parts = regulators(model)
    moments = np.concatenate(
        [np.linalg.eigvalsh(part.optimum.Sigma) for part in (parts.deviation, parts.mean)]
    )
    excited = moments[moments > 1e-9 * moments.max()]
    rate = 4 * rho * np.linalg.eigvalsh(model.R)[0] * excited.min(initial=np.inf)
    return int(rounded(float(np.clip(math.log(1e3) / rate, 60, 200)), math.ceil))
