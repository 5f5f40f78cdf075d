r"""Bounds on a level set that follow the shape of :math:`\Sigma_\theta`, not only its norms.

The chapter ``sharp-constants`` proves each of them. Names in comments are its statements.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqmfc.analysis.level_sets import lowest
from lqmfc.analysis.rays import whitening
from lqmfc.exact.lyapunov import solve_batch
from lqmfc.exact.regulator import Regulator
from lqmfc.problem.display import Displayed
from lqmfc.problem.matrices import is_definite
from lqmfc.problem.values import Array

_SPACING = 1.4  # between neighbouring shifts; every shift gives a valid bound
_ROUND_OFF = 1e-13  # of each variance, given up so that a floor is never round-off


@dataclass(frozen=True)
class SharpConstants(Displayed):
    r"""What holds at every gain whose cost is within ``excess`` of the optimum.

    ``kappa`` bounds :math:`(J_1 - J_1^*) / \lVert\nabla J_1\rVert_F^2`. ``lipschitz`` bounds the
    Hessian's norm, and ``max_step`` is 2 over it. The eigenvalues of :math:`\Sigma_\theta` lie
    between ``floor`` and ``ceiling``, its Frobenius norm is at most ``Sigma``, and it lies between
    :math:`\Sigma^*` / ``shrink`` and ``stretch`` :math:`\Sigma^*`. What has no bound is infinite.
    """

    excess: float
    kappa: float
    lipschitz: float
    max_step: float
    floor: float
    ceiling: float
    Sigma: float
    shrink: float
    stretch: float


def control_weight(part: Regulator) -> Array:
    r"""Return :math:`G = D R^{-1} D^\top`."""
    root = part.D @ whitening(part.R).T
    return root @ root.T


def shifted_moments(part: Regulator, shifts: Array) -> Array:
    r"""Solve the Lyapunov equation of each :math:`\Xi^* + \alpha I`, for the sources M and G."""
    loops = part.closed_loop(part.optimum.gain) + shifts[:, None, None] * np.eye(len(part.B))
    sources = part.M, control_weight(part)
    return np.array([solve_batch(loops, np.broadcast_to(C, loops.shape)) for C in sources])


def _top(matrices: Array, white: Array | None = None) -> Array:
    """Return the largest eigenvalue of each matrix, after whitening it."""
    return np.linalg.eigvalsh(matrices if white is None else white @ matrices @ white.mT)[..., -1]


def _eta(first: Array, second: Array, white: Array) -> float:
    """Bound sqrt(vᵀ first v · vᵀ second v) / vᵀMv over all v, where ``white`` whitens M."""
    pair = white @ np.array([first, second]) @ white.T
    sizes = _top(pair)
    if sizes.min() <= 0:
        return 0.0
    tau = 2.0 ** np.linspace(-1, 1, 9)[:, None, None]  # the best weight lies in this range
    mixed = tau * pair[0] / sizes[0] + pair[1] / (tau * sizes[1])
    return float(np.sqrt(sizes.prod()) * _top(mixed).min() / 2)


class Envelope:
    r"""The two bounds :math:`S_- \preceq \Sigma_\theta \preceq S_+` of one regulator, at any level.

    Both are affine in the excess, so the Lyapunov equations are solved once for all levels.

    Parameters
    ----------
    part
        One of :func:`~lqmfc.regulators`. Neither Q nor M needs to be definite.
    highest
        The largest excess that will be asked for. The bounds hold above it too, but may be loose.

    See Also
    --------
    lqmfc.level_set_bounds : These constants at a policy, with the steps that they promise.
    """

    def __init__(self, part: Regulator, highest: float) -> None:
        best = part.optimum
        self.part, self._G, self._moment = part, control_weight(part), best.Sigma
        self._white = whitening(best.Sigma) if is_definite(best.Sigma) else None
        self._source = whitening(part.M) if is_definite(part.M) else None
        self._sigma_R, self._norm_R = float(lowest(part.R)), float(_top(part.R))

        rates = np.linalg.eigvals(part.closed_loop(best.gain))
        decay, fastest = -best.worst_eigenvalue.real, 100 * abs(rates).max()
        if self._source is not None:
            fastest = max(fastest, 2 * highest * _top(self._G, self._source))
        steps = np.arange(-40, math.log(fastest / decay, _SPACING) + 1)
        down, up = decay * _SPACING**steps, decay / (1 + _SPACING ** np.arange(-10, 41))
        self._down, self._up = shifted_moments(part, -down), shifted_moments(part, up)
        self._down[0] *= 1 - _ROUND_OFF * np.eye(len(part.B))
        self._down[1] /= 2 * down[:, None, None]
        self._up[1] /= 2 * up[:, None, None]

    def lower(self, excess: float) -> Array:
        r"""Return :math:`S_-` for many shifts, (shifts, d, d). Some are not definite."""
        return self._down[0] - excess * self._down[1]

    def upper(self, excess: float) -> Array:
        r"""Return :math:`S_+` for many shifts, (shifts, d, d)."""
        return self._up[0] + excess * self._up[1]

    def at(self, excess: float) -> SharpConstants:
        """Return the constants of one level, each with the shift that suits it best."""
        upper = self.upper(excess)
        ceiling, size = _top(upper).min(), np.linalg.norm(upper, axis=(1, 2)).min()
        floor, shrink, stretch, kappa, beta = 0.0, math.inf, math.inf, math.inf, math.inf
        if self._white is not None:
            stretches = _top(upper, self._white)
            stretch = stretches.min()
            if (below := self._below(excess)) is not None:
                shrink, floor, white = below
                beta = self._small_gain(excess, upper[stretches.argmin()], white)
            if self._source is not None:
                b = self._etas[0] * math.sqrt(excess)
                c = (b + math.hypot(1, b)) ** 2  # the lemma on each axis
                shrink, stretch = min(shrink, c), min(stretch, c)
                floor = max(floor, self._least / shrink)
                nearest = upper[_top(upper, self._source).argmin()]
                beta = min(beta, _eta(self.part.D @ self.part.D.T, nearest, self._source))
                kappa = self._saturating_kappa(excess, shrink)
            if floor:
                kappa = min(kappa, shrink / (4 * self._sigma_R * floor))
            ceiling = min(ceiling, stretch * _top(self._moment))
            size = min(size, stretch * np.linalg.norm(self._moment))
        elif not excess:  # such a gain is stationary, and so needs no domination
            kappa, beta, ceiling = 0.0, 0.0, _top(self._moment)
        bend = math.sqrt(self._norm_R) + (2 * beta * math.sqrt(excess) if excess else 0.0)
        L = 2 * ceiling * bend**2 if bend < math.inf else math.inf
        values = excess, kappa, L, 2 / L if L else math.inf, floor, ceiling, size, shrink, stretch
        return SharpConstants(*map(float, values))

    @cached_property
    def reach(self) -> float:
        """The excess up to which ``kappa`` and ``lipschitz`` are finite: infinite if M is definite."""
        if self._white is None or self._below(0.0) is None:
            return 0.0
        if self._source is not None or not self._G.any():
            return math.inf
        # The bound on the curvature gives out before 1 / k², with the k of the optimum.
        k = _eta(*self._responses(self._moment), self._white)
        low, high = 1e-12 / k**2, 0.25 / k**2
        while high > 1.01 * low:
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if self.at(middle).max_step else (low, middle)
        return low if self.at(low).max_step else 0.0

    def _below(self, excess: float) -> tuple[float, float, Array] | None:
        """Return ``shrink``, ``floor`` and the whitening of the roundest S₋, if any is definite."""
        assert self._white is not None
        values, vectors = np.linalg.eigh(self._white @ self.lower(excess) @ self._white.T)
        definite = values[:, 0] > _ROUND_OFF * abs(values[:, -1])
        if not definite.any():
            return None
        values = values[definite]
        whites = (vectors[definite].mT / np.sqrt(values)[..., None]) @ self._white
        best = values[:, 0].argmax()
        return 1 / values[best, 0], 1 / _top(whites @ whites.mT).min(), whites[best]

    def _responses(self, upper: Array) -> tuple[Array, Array]:
        """Return the optimal loop's moments for the sources G and S₊."""
        return self._gramian, self.part.optimum.lyapunov.solve(upper)

    def _small_gain(self, excess: float, upper: Array, white: Array) -> float:
        """Bound how fast Σ moves, with no use of the inverse of M."""
        k = _eta(*self._responses(upper), white)
        room = 1 - 2 * k * math.sqrt(excess)
        return k * math.sqrt(self._norm_R) / room if room > 0 else math.inf

    def _saturating_kappa(self, excess: float, shrink: float) -> float:
        """Return the constant that grows only in proportion to the excess."""
        a, b = 1 / math.sqrt(self._least), 2 * self._etas[1] * math.sqrt(excess)
        y = min((b + math.hypot(a, b)) / a, math.sqrt(shrink))
        return ((a * y + b * y**2) / (1 + y**2)) ** 2 / self._sigma_R

    @cached_property
    def _gramian(self) -> Array:
        return self.part.optimum.lyapunov.solve(self._G)

    @cached_property
    def _least(self) -> float:
        return float(lowest(self._moment))

    @cached_property
    def _etas(self) -> list[float]:
        """η(G, Σ*) and η(G, I)."""
        assert self._source is not None
        return [_eta(self._G, X, self._source) for X in (self._moment, np.eye(len(self._G)))]
