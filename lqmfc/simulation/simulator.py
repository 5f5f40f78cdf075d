"""The population simulator: it checks a request, picks an engine, and works in chunks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lqmfc.exact.costs import expected_costs
from lqmfc.problem.errors import BlowUpError, InputError, NotApplicableError
from lqmfc.problem.general_model import GeneralModel
from lqmfc.problem.model import Model, require_model
from lqmfc.problem.names import read_name
from lqmfc.problem.policy import Policy, check_policy, read_gains
from lqmfc.problem.progress import progress
from lqmfc.problem.protocol import Observations
from lqmfc.problem.stability import require_stabilising
from lqmfc.problem.values import Array, Seed, read_count, read_positive, read_rng
from lqmfc.simulation.agents import AgentsEngine, Step
from lqmfc.simulation.exact import ExactAgentsEngine
from lqmfc.simulation.initial import InitialLaw, Sampler
from lqmfc.simulation.statistics import StatisticsEngine

ENGINES = ("auto", "agents", "statistics")
SCHEMES = ("euler", "exact")
MAX_POPULATION = 10**7  # copies · N · d in the agents engine
MAX_TRAJECTORY = 2 * 10**7  # (n + 1) · N · (d + m) in stored trajectories
MAX_WORK = 10**12  # state entries updated, or drawn from a sampler, in one call
_LONG_HORIZON = 5  # βT by which the discount has overtaken a moment that noise alone builds up
_BLOW_UP = 1e3  # growth of a discounted second moment that only the time step can be blamed for


@dataclass(frozen=True, eq=False)
class Trajectories:
    """One rollout in full: ``times`` (n + 1,), ``states`` (n + 1, N, d), their ``mean``
    (n + 1, d), the sampled ``actions`` (n, N, m), and its ``cost``.

    >>> scenario = lqmfc.load_scenario("three-states")
    >>> simulator = lqmfc.PopulationSimulator(scenario.model, T=1, n=50, N=10)
    >>> simulator.trajectories(scenario.start, rng=0).states.shape
    (51, 10, 3)
    """

    times: Array
    states: Array
    mean: Array
    actions: Array
    cost: float


class PopulationSimulator:
    r"""N agents on n Euler steps of size :math:`h = T/n`, with sampled actions (Section 4.2).

    .. math::

        \mathcal J^{\Delta,N}_{pop} = \frac hN \sum_{j=1}^N \sum_{l=0}^{n-1} e^{-\beta t_l}
        \big(Y_l^{j\top} Q Y_l^j + \hat\mu_l^\top \hat Q \hat\mu_l
        + a_l^{j\top} R a_l^j + \lambda \log p^\Theta(a_l^j)\big)

    Here :math:`\hat\mu` is the agents' mean and :math:`Y^j = X^j - \hat\mu`. The ``"agents"``
    engine simulates each of them. The ``"statistics"`` engine draws from the same law at a cost
    that does not depend on N, if N > copies · d + m + q. ``"auto"`` takes the faster valid one.

    ``x0_sampler(rng, count)`` may return (count, d) initial states, in place of the model's
    Gaussian. A :class:`GeneralModel` or a policy with an offset needs the agents.

    >>> paper = lqmfc.load_scenario("paper")
    >>> simulator = lqmfc.PopulationSimulator(paper.model, T=1, n=100, N=10**6)
    >>> float(simulator.sample_costs(paper.start, rollouts=1000, rng=0).mean().round(3))
    0.105
    """

    def __init__(
        self,
        model: Model | GeneralModel,
        T: float,
        n: int,
        N: int,
        engine: str = "auto",
        x0_sampler: Sampler | None = None,
        scheme: str = "euler",
    ) -> None:
        self.scheme = read_name(scheme, SCHEMES, "scheme")
        self._general = model if isinstance(model, GeneralModel) else None
        self._model = require_model(model.model if isinstance(model, GeneralModel) else model)
        if x0_sampler is not None and not callable(x0_sampler):
            raise InputError("x0_sampler needs to be a function of (rng, count).")
        grid = read_positive("T", T), read_count("n", n), read_count("N", N)
        self._initial = InitialLaw(self._model, x0_sampler)
        self._exact = self.scheme == "exact"
        agents = ExactAgentsEngine if self._exact else AgentsEngine
        self._agents = agents(self._model, self._general, self._initial, *grid)
        self._statistics = StatisticsEngine(self._model, self._initial, *grid, self._exact)
        self.engine = read_name(engine, ENGINES, "engine")
        self.engine_for(copies=1)

    @property
    def T(self) -> float:
        """The horizon."""
        return self._agents.T

    @property
    def n(self) -> int:
        """The number of time steps."""
        return self._agents.n

    @property
    def N(self) -> int:
        """The number of agents."""
        return self._agents.N

    @property
    def R(self) -> Array:
        """The weight of the action, which an experimenter knows."""
        return self._model.R

    def costs(self, theta: Any, zeta: Any, rng: Seed = None, offset: Any = None) -> Array:
        """Return the cost of a rollout for each policy: (copies, batch, m, d) → (copies, batch).

        The copies of one batch entry share their initial states and all their noise. ``offset``
        makes the policies affine; it broadcasts to (copies, batch, m).
        """
        return self._simulate(theta, zeta, rng, offset, ("costs",))[0]

    def observe(self, theta: Any, zeta: Any, rng: Seed = None, offset: Any = None) -> Observations:
        """Run the rollouts of :meth:`costs`, and return the second moments of the states too."""
        kept: tuple[str, ...] = ("costs", "deviation_moment", "mean_moment")
        if self._model.beta * self.T >= _LONG_HORIZON:
            kept += ("deviation_late", "mean_late")
        return Observations(*self._simulate(theta, zeta, rng, offset, kept))

    def sample_costs(self, policy: Policy, rollouts: int, rng: Seed = None) -> Array:
        """Return the costs of independent rollouts under one policy, of shape (rollouts,)."""
        check_policy(self._model, policy, affine=True)
        rollouts = read_count("rollouts", rollouts)
        self._check_work(self.engine_for(1, affine=bool(policy.offset.any())), rollouts)
        shape = (1, rollouts, *policy.theta.shape)
        theta, zeta = np.broadcast_to(policy.theta, shape), np.broadcast_to(policy.zeta, shape)
        return self.costs(theta, zeta, rng, policy.offset)[0]

    def trajectories(self, policy: Policy, rng: Seed = None) -> Trajectories:
        """Return one rollout with all its paths. It always simulates the agents."""
        check_policy(self._model, policy, affine=True)
        size = (self.n + 1) * self.N * (self._model.d + self._model.m)
        _check_limit("Storing (n + 1) · N · (d + m)", size, MAX_TRAJECTORY, "Lower N or n.")
        self._refuse_inexact(bool(policy.offset.any()))
        theta, zeta, rng = policy.theta[None, None], policy.zeta[None, None], read_rng(rng)
        model, n, N = self._model, self.n, self.N
        states, actions = np.empty((n + 1, N, model.d)), np.empty((n, N, model.m))
        mean = np.empty((n + 1, model.d))

        def stored() -> Iterator[Step]:
            for l, step in enumerate(self._agents.steps(theta, zeta, policy.offset, rng)):
                states[l], mean[l] = (step.mean + step.deviations)[0, 0].T, step.mean[0, 0, :, 0]
                if l < n and self._exact:
                    noise = model.exploration @ rng.standard_normal((model.m, N))
                    actions[l] = (theta @ step.deviations + zeta @ step.mean + noise)[0, 0].T
                elif l < n:
                    actions[l] = step.actions[0, 0].T
                yield step

        with np.errstate(over="ignore", invalid="ignore"):
            steps = stored()
            seen = self._agents.record(theta, zeta, steps)
            next(steps, None)  # Euler's cost stops one step before the horizon
        self._check_growth(theta, zeta, seen)
        return Trajectories(np.linspace(0, self.T, n + 1), states, mean, actions, seen.costs.item())

    def expected_costs(self, theta: Any, zeta: Any) -> Array:
        """Return the exact mean of :meth:`costs`, for gains (…, m, d)."""
        if self._general is not None:
            raise NotApplicableError(
                "No formula gives the mean of a rollout under state-dependent noise F. "
                "Average sample_costs, or use general_cost for the infinite horizon."
            )
        n = None if self._exact else self.n
        return expected_costs(self._model, theta, zeta, self.T, n, self.N)

    def seconds(self, rollouts: float, copies: int = 1, calls: float = 1) -> float:
        """Return the nominal time that rollouts take on one core."""
        engine = self._agents if self.engine_for(copies) == "agents" else self._statistics
        return rollouts / copies * engine.seconds(copies) + calls * 2e-4

    def _refuse_inexact(self, affine: bool) -> None:
        if self._exact and (affine or self._general is not None):
            raise NotApplicableError(
                "The exact scheme cannot handle state-dependent noise F or a policy with an "
                'offset. Use scheme="euler".'
            )

    def check_start(self, policy: Policy) -> None:
        """Refuse a policy that is not stabilising: it has no gradient to estimate.

        Under state-dependent noise this is necessary for a finite cost, but not sufficient.
        """
        require_stabilising(self._model, policy)

    def engine_for(self, copies: int, affine: bool = False) -> str:
        """Return the name of the engine that would run this many copies, or raise if none can."""
        self._refuse_inexact(affine)
        fewest = self._statistics.fewest_agents(copies)
        if self.engine == "statistics" and (self._general is not None or affine):
            raise NotApplicableError(
                "The statistics engine cannot handle state-dependent noise F or a policy with an "
                'offset. Use engine="agents".'
            )
        if self.engine == "statistics" and fewest > self.N:
            noises = "d" if self._exact else "m + q"
            raise InputError(
                f"N = {self.N} is too few for the statistics engine, which needs N ≥ copies · d + "
                f'{noises} + 1 = {fewest}. Use engine="auto" or "agents".'
            )
        population = copies * self.N * self._model.d
        valid = self._general is None and not affine and fewest <= self.N
        wanted = self.engine == "statistics" or (
            self.engine == "auto" and (population > MAX_POPULATION or self._few_rows(copies))
        )
        if valid and wanted:
            return "statistics"
        advice = 'Lower N, or use engine="statistics" if the model allows it.'
        _check_limit("In the agents engine, copies · N · d", population, MAX_POPULATION, advice)
        return "agents"

    def _few_rows(self, copies: int) -> bool:
        """Say whether the statistics are faster, by a fit of both engines' times for one step."""
        d, k = self._model.d, copies * self._model.d
        return k**3 * (1 + k / 100) < self.N * (80 * d + 40 * k + k * d / 2)

    def _check_work(self, engine: str, rollouts: int) -> None:
        d = self._model.d
        work = rollouts * self.n * d * (self.N if engine == "agents" else d)
        if self._initial.sampler is not None:
            work += rollouts * self.N * d
        advice = "Lower n, N or the number of rollouts."
        _check_limit("The number of state entries to simulate", work, MAX_WORK, advice)

    def _simulate(
        self, theta: Any, zeta: Any, rng: Seed, offset: Any, kept: tuple[str, ...]
    ) -> list[Array]:
        theta, zeta = read_gains(self._model, theta, zeta)
        if theta.ndim != 4 or theta.size == 0:
            raise InputError(f"theta has shape {theta.shape}, but needs (copies, batch, m, d).")
        copies, batch, m, _ = theta.shape
        offset = _read_offset(offset, (copies, batch, m))
        name = self.engine_for(copies, affine=bool(offset.any()))
        self._check_work(name, copies * batch)
        engine = self._agents if name == "agents" else self._statistics

        rng, size, chunks = read_rng(rng), engine.chunk(copies), []
        for first in progress(range(0, batch, size), "simulating"):
            chunk = np.s_[:, first : first + size]
            with np.errstate(over="ignore", invalid="ignore"):
                seen = engine.observe(theta[chunk], zeta[chunk], offset[chunk], rng)
            self._check_growth(theta[chunk], zeta[chunk], seen)
            chunks.append([getattr(seen, field) for field in kept])
        return [np.concatenate(pieces, axis=1) for pieces in zip(*chunks, strict=True)]

    def _check_growth(self, theta: Array, zeta: Array, seen: Observations) -> None:
        """Raise if the worst rollout blew up: by the fault of the time step, or to overflow."""
        model, h = self._model, self.T / self.n
        worst = np.unravel_index(seen.costs.argmax(), seen.costs.shape)  # NaN counts as largest
        for gain, B in ((theta[worst], model.B), (zeta[worst], model.B_hat)):
            closed_loop = B + model.D @ gain
            # Over the horizon, Euler's growth exceeds the true one by at most exp(T h |λ|²).
            if self._exact or self.T * h * np.vdot(closed_loop, closed_loop) < math.log(_BLOW_UP):
                continue
            rates = np.linalg.eigvals(closed_loop)
            factor = np.abs(1 + h * rates).max() * math.exp(-model.beta * h / 2)
            if rates.real.max() < model.beta / 2 and factor > _BLOW_UP ** (0.5 / self.n):
                enough = self.T * (abs(rates) ** 2 / (model.beta - 2 * rates.real)).max()
                raise BlowUpError(
                    f"The Euler scheme blows up at the time step T/n = {h:.3g}: each step "
                    f"multiplies the discounted state by {factor:.3g}, although the policy is "
                    f"stabilising. Raise n above {enough:.3g}, or use smaller gains."
                )
        if not np.isfinite(seen.costs).all():
            raise BlowUpError(
                f"The simulated states overflow before T = {self.T:g}: a policy is far from "
                "stabilising. Use a stabilising policy, or a smaller radius r around it."
            )


def _read_offset(offset: Any, shape: tuple[int, int, int]) -> Array:
    if offset is None:
        return np.zeros(shape)
    try:
        return np.broadcast_to(np.asarray_chkfinite(offset, dtype=float), shape)
    except ValueError:
        raise InputError(f"offset needs finite numbers that broadcast to {shape}.") from None


def _check_limit(what: str, size: int, limit: int, advice: str) -> None:
    if size > limit:
        raise InputError(f"{what} is {size:.3g}, past the limit of {limit:.0e}. {advice}")
