r"""Discounted quadratic costs of a linear system over a finite horizon, by repeated squaring.

All arrays may carry leading batch axes. Nothing here needs the system to be stable.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqmfc.exact.lyapunov import balancing
from lqmfc.problem.matrices import inner
from lqmfc.problem.values import Array

_TAYLOR_TERMS = 14  # (1/4)^14 / 14! is far below round-off


@dataclass(frozen=True, eq=False)
class Span:
    r"""What a stretch of time :math:`[0, t]` does to a second moment :math:`C`, and what it costs.

    The moment ends at :math:`e^{-\beta t} C_t` = ``flow C flowᵀ + spread``. The cost on the way
    is ``value : C + noise_cost``. ``decay`` is :math:`\beta t`.

    The flow is kept as ``base`` · I + ``change``. The base is 1 at first, so that a slow mode does
    not drown in the identity over a step that suits the fast ones. It is 0 once every mode has
    decayed, so that a tiny flow keeps its digits.
    """

    base: Array
    change: Array
    spread: Array
    value: Array
    noise_cost: Array
    decay: float

    @cached_property
    def flow(self) -> Array:
        """The discounted transition matrix."""
        return self.change + self.base * np.eye(self.change.shape[-1])

    @property
    def discount(self) -> float:
        r""":math:`e^{-\beta t}`."""
        return math.exp(-self.decay)

    def cost(self, moment: Array) -> Array:
        """Return the discounted cost of the span, from this initial second moment."""
        return inner(self.value, moment) + self.noise_cost

    def final_moment(self, moment: Array) -> Array:
        """Return the discounted second moment at the end of the span."""
        return self.flow @ moment @ self.flow.mT + self.spread

    def then(self, later: "Span") -> "Span":
        """Return this span followed by another."""
        size = abs(self.flow)
        base = self.base * (inner(size, size.mT) > 0.25)[..., None, None]
        change = self.change if base.all() else np.where(base, self.change, self.flow)
        return Span(
            base=base * later.base,
            change=later.flow @ change + base * later.change,
            spread=later.flow @ self.spread @ later.flow.mT + self.discount * later.spread,
            value=self.value + self.flow.mT @ later.value @ self.flow,
            noise_cost=self.noise_cost
            + inner(later.value, self.spread)
            + self.discount * later.noise_cost,
            decay=self.decay + later.decay,
        )

    def repeated(self, times: int) -> "Span":
        """Return this span ``times`` in a row, in about log₂(times) products."""
        span = self
        for bit in f"{times:b}"[1:]:
            span = span.then(span).then(self) if bit == "1" else span.then(span)
        return span


def halvings(A: Array, duration: float, least_rate: float = 0.0) -> int:
    """Return how often to halve a duration until a Taylor series in A is exact, in any units."""
    units = balancing(A)
    speed = np.linalg.norm(A * (units / units[:, None]), axis=(-2, -1)).max(initial=least_rate)
    return math.ceil(math.log2(max(1.0, 8 * speed * duration)))


def exponential_change(A: Array) -> Array:
    """Return exp(A) − I, which keeps the slow modes of a stiff matrix."""
    count = halvings(A, 1.0)
    change = term = step = A / 2**count
    for order in range(2, _TAYLOR_TERMS + 1):
        term = step @ term / order
        change = change + term
    return power_change(change, 2**count)


def power_change(change: Array, times: int) -> Array:
    """Return (I + change)^times − I, without ever adding the identity."""
    total = change
    for bit in f"{times:b}"[1:]:
        total = 2 * total + total @ total
        if bit == "1":
            total = total + change + total @ change
    return total


def euler_span(A: Array, weight: Array, W: Array, beta: float, T: float, n: int) -> Span:
    r"""Return n Euler steps :math:`C \leftarrow (I + hA) C (I + hA)^\top + W`, costed on the left."""
    h = T / n
    change = math.expm1(-beta * h / 2) * np.eye(A.shape[-1]) + math.exp(-beta * h / 2) * h * A
    spread, nothing = math.exp(-beta * h) * W, np.zeros(A.shape[:-2])
    return Span(np.ones((1, 1)), change, spread, h * weight, nothing, beta * h).repeated(n)


def continuous_span(A: Array, weight: Array, W: Array, beta: float, T: float) -> Span:
    r"""Return :math:`[0, T]` for :math:`\dot C = A C + C A^\top + W`, with W and the weight symmetric.

    A Taylor series, exact to round-off, covers a short span, which is then doubled up to T.
    """
    Xi = A - beta / 2 * np.eye(A.shape[-1])
    pieces = 2 ** halvings(Xi, T, beta / 2)
    h = T / pieces

    change, spread, value, noise_cost = h * Xi, h * W, h * weight, np.zeros(A.shape[:-2])
    flow_term, spread_term, value_term, source = change, spread, value, h * W
    for order in range(2, _TAYLOR_TERMS + 1):
        scale = h / order
        noise_cost = noise_cost + scale * inner(weight, spread_term)
        source, step = -beta * scale * source, scale * Xi
        flow_term, pushed, pulled = step @ flow_term, step @ spread_term, value_term @ step
        spread_term, value_term = pushed + pushed.mT + source, pulled + pulled.mT
        change, spread, value = change + flow_term, spread + spread_term, value + value_term
    return Span(np.ones((1, 1)), change, spread, value, noise_cost, beta * h).repeated(pieces)
