"""The compiled loop of the statistics engine. ``statistics.py`` explains the method.

Populations advance side by side, one in each lane of the numbers of ``lanes.py``.
"""

from typing import Any, TypeAlias

import numba
import numpy as np

from lqmfc.problem.values import Array
from lqmfc.simulation.flow import double_up, integrate
from lqmfc.simulation.lanes import LANES, as_lanes, compiled, every, internal, inverse_root

# The gains (copies, batch, m, d) and the initial rows (batch, rows, d); the six matrices of
# ``statistics._Chain``; the costs (copies, batch) and the moments (2, copies, batch, d, d) to fill;
# the Wishart's degrees of freedom, 0 for the mean; and for the exact scheme, the levels of doubling
# (0 for Euler) and the number of rows that noise feeds.
Chain: TypeAlias = tuple[Any, ...]
# Each step's weight, the weight of the late moment, h and β.
Grid: TypeAlias = tuple[Array, float, float, float]

# A column that shrinks this much (in squared length) under Gram–Schmidt is round-off alone.
_DEPENDENT = 1e-26


@internal
def _gather(source: Array, first: int, out: Array) -> None:
    """Put the matrices from ``first`` on in the lanes of ``out``. Spare lanes repeat the last."""
    for b in range(LANES):
        entry = min(first + b, len(source) - 1)
        for i in range(source.shape[1]):
            for j in range(source.shape[2]):
                out[i, j, b] = source[entry, i, j]


@internal
def _scatter(source: Array, first: int, last: int, out: Array) -> None:
    """Undo :func:`_gather`, for the entries before ``last``."""
    for b in range(min(LANES, last - first)):
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[first + b, i, j] = source[i, j, b]


@internal
def _draw(rng: np.random.Generator, Z: Array, count: int, rows: int, freedom: float) -> None:
    """Fill Z: normals that face the rows of S, above the Bartlett factor of all the rest."""
    _, height, width, _ = Z.shape
    for i in range(height):
        if i >= rows:
            shape = (freedom - (i - rows)) / 2.0
            for b in range(count):
                Z[b // LANES, i, i - rows, b % LANES] = np.sqrt(2.0 * rng.standard_gamma(shape))
        for j in range(max(0, i - rows + 1), width if i < rows else height - rows):
            for b in range(count):
                Z[b // LANES, i, j, b % LANES] = rng.standard_normal()


@internal
def _record(S: Array, Z: Array, g: int, weight: float, sums: Array) -> None:
    """Add ``weight`` · Sᵀ[S Z] to ``sums``, for the columns of each copy, as far as it is wide."""
    _, copies, d, width = sums.shape
    for c in range(copies):
        for i in range(d):
            rows = min(S.shape[1], c * d + i + 1)  # S is triangular
            for j in range(i, d):
                total = every(0.0)
                for row in range(rows):
                    total += S[g, row, c * d + i] * S[g, row, c * d + j]
                sums[g, c, i, j] = sums[g, c, j, i] = sums[g, c, i, j] + weight * total
            for j in range(width - d):
                total = every(0.0)
                for row in range(rows):
                    total += S[g, row, c * d + i] * Z[g, row, j]
                sums[g, c, i, d + j] += weight * total


@internal
def _advance(S: Array, F: Array, Z: Array, kick: Array, g: int, moved: Array) -> None:
    """Step the rows like agents: ``moved``ᵀ = S Fᵀ + Z kickᵀ, with each copy's own F and kick."""
    _, copies, d, p = kick.shape
    for c in range(copies):
        for i in range(d):
            for row in range(moved.shape[1]):
                total = every(0.0)
                for j in range(max(0, row - S.shape[1]), min(i + 1, p)):  # both are triangular
                    total += kick[g, c, i, j] * Z[g, row, j]
                if row < S.shape[1]:
                    for j in range(max(0, row - c * d), d):
                        total += F[g, c, i, j] * S[g, row, c * d + j]
                moved[c * d + i, row] = total


@internal
def _compress(moved: Array, S: Array, g: int) -> None:
    """Set S to the triangular factor in the QR form of ``moved``ᵀ, by modified Gram–Schmidt.

    Copies start equal, so columns can be dependent. Such a column gives a row of zeros.
    """
    k, rows = moved.shape
    for i in range(k):
        left = taken = every(0.0)
        for row in range(rows):
            left += moved[i, row] * moved[i, row]
        for row in range(i):
            taken += S[g, row, i] * S[g, row, i]
        scale = inverse_root(left, _DEPENDENT * taken)
        S[g, i, i] = left * scale
        for j in range(i + 1, k):
            total = every(0.0)
            for row in range(rows):
                total += moved[i, row] * moved[j, row]
            S[g, i, j] = total = total * scale
            total *= scale
            for row in range(rows):
                moved[j, row] -= total * moved[i, row]


@internal
def _price(sums: Array, gain: Array, Q: Array, R: Array, explore: Array) -> Any:
    """Return the cost from the discounted Sᵀ[S Z], with actions S gainᵀ + Z exploreᵀ.

    The cost of the noise alone is left out, because λ log p cancels it.
    """
    m, d = gain.shape
    cost = every(0.0)
    for i in range(d):
        for j in range(d):
            cost += Q[i, j] * sums[i, j]
        for a in range(m):
            weighted = action = every(0.0)
            for j in range(m):
                weighted += R[a, j] * gain[j, i]
            for j in range(d):
                action += gain[a, j] * sums[i, j]
            for j in range(explore.shape[1]):
                action += 2.0 * explore[a, j] * sums[i, d + j]
            cost += weighted * action
    return cost


@internal
def _run_chain(rng: np.random.Generator, chain: Chain, grid: Grid, first: int, last: int) -> None:
    """Run one chain for the batch entries from ``first`` to ``last``, in groups of lanes."""
    gains, start, free, push, Q, R, noise, explore, costs, moments, freedom, levels, fed = chain
    weights, late_weight, h, beta = grid
    copies, _, m, d = gains.shape
    groups, k, p = -((first - last) // LANES), copies * d, noise.shape[1]
    rows, hidden = (k, p) if freedom else (1, 0)

    gain_floats = np.empty((groups, copies, m, d, LANES))
    start_floats = np.empty((start.shape[1], d, LANES))
    Z_floats = np.zeros((groups, rows + hidden, max(p, explore.shape[1]), LANES))
    sum_floats = np.zeros((groups, copies, d, d + explore.shape[1], LANES))
    late_floats, cost_floats = np.zeros((groups, copies, d, d, LANES)), np.empty((1, 1, LANES))
    gain, Z, sums = as_lanes(gain_floats), as_lanes(Z_floats), as_lanes(sum_floats)
    S = as_lanes(np.zeros((groups, rows, k, LANES)))
    moved = as_lanes(np.zeros((k, rows + hidden, LANES)))
    A = as_lanes(np.empty((groups, copies, d, d, LANES)))
    F = as_lanes(np.empty((groups, copies, d, d, LANES))) if levels else A
    kick = as_lanes(np.empty((groups, copies, d, p, LANES)))
    flows = as_lanes(np.empty((groups * copies, levels + 1, d, d, LANES)))
    spreads = as_lanes(np.empty((groups * copies, levels + 1, d, d, LANES)))

    for g in range(groups):
        _gather(start, first + g * LANES, start_floats)
        initial = as_lanes(start_floats)
        for c in range(copies):
            _gather(gains[c], first + g * LANES, gain_floats[g, c])
            for i in range(d):
                for j in range(d):
                    total = every(free[i, j])
                    for a in range(m):
                        total += push[i, a] * gain[g, c, a, j]
                    A[g, c, i, j] = total
                for j in range(p):
                    kick[g, c, i, j] = every(noise[i, j])
                for row in range(rows + hidden):
                    moved[c * d + i, row] = initial[row, i] if row < len(initial) else every(0.0)
                S[g, 0, c * d + i] = initial[0, i]
            if levels:
                own = g * copies + c
                double_up(A[g, c], noise, h, flows[own], spreads[own], kick[g, c])
                for i in range(d):
                    for j in range(d):
                        F[g, c, i, j] = flows[own, levels, i, j]
        if freedom:
            _compress(moved, S, g)

    for step in range(len(weights)):
        _draw(rng, Z_floats, last - first, rows, freedom)
        for g in range(groups):
            _record(S, Z, g, weights[step], sums)
            if not levels and step == len(weights) - 1:
                continue  # Euler's sum ends before the horizon
            _advance(S, F, Z, kick, g, moved)
            if freedom:
                _compress(moved, S, g)
            else:
                for j in range(k):
                    S[g, 0, j] = moved[j, 0]

    for g in range(groups):
        _record(S, Z, g, late_weight, as_lanes(late_floats))
        for c in range(copies):
            if levels:
                own = g * copies + c
                integrate(A[g, c], noise, h, flows[own], spreads[own], sums[g, c], fed, beta)
            as_lanes(cost_floats)[0, 0] = _price(sums[g, c], gain[g, c], Q, R, explore)
            for b in range(min(LANES, last - first - g * LANES)):
                costs[c, first + g * LANES + b] = cost_floats[0, 0, b]
            _scatter(sum_floats[g, c], first + g * LANES, last, moments[0, c])
            _scatter(late_floats[g, c], first + g * LANES, last, moments[1, c])


@compiled
def run_tasks(
    streams: Any, tasks: Array, size: int, block: int, chains: tuple[Chain, Chain], grid: Grid
) -> None:
    """Run both chains for these tasks, each on its own generator and ``size`` batch entries."""
    for task in tasks:
        last = min((task + 1) * size, len(chains[0][1]))
        for first in range(task * size, last, block):
            for chain in chains:
                _run_chain(streams[task], chain, grid, first, min(first + block, last))


@compiled
def exact_steps(
    A: Array, W: Array, X: Array, h: float, levels: int, fed: float, beta: float
) -> Array:
    """Return F, the factor of C, and X integrated over a step, for matrices (batch, d, d)."""
    batch, d, _ = A.shape
    out, floats = np.empty((3, batch, d, d)), np.zeros((3, d, d, LANES))
    ladder = np.empty((2, levels + 1, d, d, LANES))
    work, F, C = as_lanes(floats), as_lanes(ladder)[0], as_lanes(ladder)[1]
    for first in range(0, batch, LANES):
        _gather(A, first, floats[0])
        _gather(X, first, floats[2])
        double_up(work[0], W, h, F, C, work[1])
        integrate(work[0], W, h, F, C, work[2], fed, beta)
        _scatter(ladder[0, levels], first, batch, out[0])
        _scatter(floats[1], first, batch, out[1])
        _scatter(floats[2], first, batch, out[2])
    return out


@compiled
def stream_list(first: np.random.Generator) -> Any:
    """Return a list of generators that compiled code can take at no cost."""
    return numba.typed.List([first])


@compiled
def add_stream(streams: Any, stream: np.random.Generator) -> None:
    """Append to that list. Called from Python, its own ``append`` would compile in each process."""
    streams.append(stream)
