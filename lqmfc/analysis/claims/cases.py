"""The gains and policies at which statements are judged. Each sample is drawn once, when needed."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqmfc.analysis.bounds import (
    LevelSetBounds,
    RegulatorBounds,
    level_set_bounds,
    regulator_bounds,
)
from lqmfc.analysis.level_sets import (
    Survey,
    broken_assumption,
    excess_of,
    frobenius,
    survey,
    survey_level_set,
)
from lqmfc.exact.regulator import Evaluation, regulators
from lqmfc.problem.errors import NotApplicableError
from lqmfc.problem.stability import require_stabilising
from lqmfc.problem.values import Array, read_count
from lqmfc.simulation.scenario import Scenario

LETTERS = "θ", "ζ"
MAX_STATES, MAX_ENTRIES = 20, 100  # d and md, for the checks whose work grows as d⁶ or (md)²


@dataclass(frozen=True, eq=False)
class Region:
    r"""Policies of :math:`\mathcal R(b)`: the i-th gain of one survey goes with the other's i-th."""

    b: float
    surveys: list[Survey]

    @property
    def gains(self) -> Array:
        """Both gains, (2, points, m, d)."""
        return np.array([seen.gains for seen in self.surveys])

    @property
    def gradient(self) -> Array:
        """Both gradients, (2, points, m, d)."""
        return np.array([seen.gradient for seen in self.surveys])

    @property
    def excess(self) -> Array:
        """Each policy's J − J*."""
        return self.surveys[0].excess + self.surveys[1].excess

    def change(self, moves: Array) -> Array:
        """Return what moves (2, points, m, d) add to each policy's cost."""
        return self.surveys[0].change(moves[0]) + self.surveys[1].change(moves[1])


class Cases:
    """A scenario, and its samples. Lists have the deviation first and the mean second."""

    def __init__(self, scenario: Scenario, points: int) -> None:
        require_stabilising(scenario.model, scenario.start)
        self.scenario, self.model = scenario, scenario.model
        self.points = read_count("points", points, least=10)
        parts = regulators(self.model)
        self.parts = [parts.deviation, parts.mean]
        self.starts = [parts.deviation.at(scenario.start.theta), parts.mean.at(scenario.start.zeta)]

    def rng(self, purpose: str) -> np.random.Generator:
        """Return the generator of one purpose, so that no check depends on another."""
        return np.random.default_rng([self.scenario.seed, zlib.crc32(purpose.encode())])

    def require(self, matrices: str) -> None:
        """Raise unless these matrices, of "Q" and "M", are positive definite in both regulators."""
        for part in self.parts:
            if reason := broken_assumption(part, matrices):
                raise NotApplicableError(reason)

    def require_level_sets(self) -> None:
        """Raise unless the start's level sets are compact, and one is more than a point."""
        self.require("QM")
        if all(excess_of(at.regulator, at.gain) <= 1e-14 * at.cost for at in self.starts):
            raise NotApplicableError("The start is optimal, and Section 3.2 takes ℓ above J*.")

    def require_small(self) -> None:
        """Raise if the model is too large for a check that builds a matrix of matrices."""
        if self.model.d > MAX_STATES or self.model.d * self.model.m > MAX_ENTRIES:
            raise NotApplicableError(
                f"This check is limited to d ≤ {MAX_STATES} and md ≤ {MAX_ENTRIES}."
            )

    def safe_radius(self, at: Evaluation) -> float:
        """Return a radius, of about the gain's size at most, within which it stays stabilising."""
        # The Lyapunov function P survives every change of the gain below 1 / (2 ‖P D‖).
        P = at.lyapunov.solve_transposed(np.eye(self.model.d))
        size = max(frobenius(at.gain).item(), self.scenario.r)
        return float(1 / max(4 * np.linalg.norm(P @ self.model.D, 2), 1 / size))

    @cached_property
    def nearby(self) -> list[Evaluation]:
        """Six gains of each regulator, around its start and its optimum. They need no assumption."""
        rng, found = self.rng("nearby"), []
        for start in self.starts:
            for centre in (start, start.regulator.optimum):
                moves = rng.standard_normal((3, *start.gain.shape))
                moves *= (np.array([1, 0.6, 0.3]) / frobenius(moves))[:, None, None]
                gains = centre.gain + self.safe_radius(centre) * moves
                found += [start.regulator.at(gain) for gain in gains]
        return found

    @cached_property
    def bounds(self) -> LevelSetBounds:
        """The constants on the start's level sets."""
        self.require_level_sets()
        return level_set_bounds(self.model, self.scenario.start)

    @cached_property
    def level_sets(self) -> list[Survey]:
        """A survey of each of the start's level sets."""
        self.require_level_sets()
        rng = self.rng("level sets")
        return [survey_level_set(at.regulator, at.gain, self.points, rng) for at in self.starts]

    @cached_property
    def region(self) -> Region:
        """Policies of ℛ(b) at the start's b. In two thirds of them, one of the gains is optimal."""
        count, rng, surveys = self.points // 3, self.rng("region"), []
        for i, (seen, other) in enumerate(zip(self.level_sets, self.starts[::-1], strict=True)):
            part, spare = seen.regulator, excess_of(other.regulator, other.gain)
            far = survey_level_set(part, seen.gains[0], count, rng, extra=spare).gains
            best = np.broadcast_to(part.optimum.gain, far.shape)
            hardest = np.argsort(-seen.ratio, kind="stable")[: count - 1]
            thirds = [seen.gains[[0, *hardest]], *((far, best) if i == 0 else (best, far))]
            surveys.append(survey(part, np.concatenate(thirds)))
        return Region(self.starts[0].cost + self.starts[1].cost, surveys)

    @cached_property
    def region_bounds(self) -> list[RegulatorBounds]:
        """The constants of both regulators at the level b."""
        return self._bounds_at(self.region.b)

    @cached_property
    def region_radius(self) -> float:
        """A value for ř(b) of Lemma D.1: b over the repaired bound on the gradients at 2b."""
        b = self.region.b
        return b / sum(2 * at.repaired.E * at.repaired.Sigma for at in self._bounds_at(2 * b))

    def _bounds_at(self, level: float) -> list[RegulatorBounds]:
        return [regulator_bounds(at.regulator, at.gain, level - at.cost) for at in self.starts]
