"""A model-free learner with no step size, radius or sample count to choose.

Each round works on one gain. The other is the same in every copy, so its noise cancels exactly.
"""

import math

import numpy as np

from lqmfc.learning.estimators import check_start
from lqmfc.learning.history import History, collected, kept_if_interrupted
from lqmfc.learning.probes import Experiments, Frame
from lqmfc.problem.errors import BlowUpError, InputError
from lqmfc.problem.policy import Policy
from lqmfc.problem.progress import progress
from lqmfc.problem.protocol import Simulator
from lqmfc.problem.values import Array, Seed, read_count, read_rng

_FEWEST = 3  # samples of each slope
_MOST_ENTRIES = 2**21  # samples · (md)², which bounds the memory of a round
_BEND_SAMPLES = 12  # of the samples, those that also measure the curvature
_CLEAR = 2.0  # a gradient is clear if its squared length is this many times its variance
_GROWTH = 1.3  # of the samples, after a gradient that was not clear
_AVERAGING = 0.4  # above 1 − 1/growth, which would weigh all samples alike, to forgive a poor frame
_FAIR_SHARE = 0.1  # of the rollouts, below which a gain gets the next round
_ROUND_OFF = 1e-13  # relative to a cost
_RESIZE = 30.0  # of probes that felt nothing, or blew up
_TRIAL = 8  # batch entries on which an averaging step is tried
_LADDER = np.array([0.5, 1.0, 2.0])


def learn(simulator: Simulator, start: Policy, rollouts: int = 20_000, rng: Seed = None) -> History:
    r"""Learn both gains from at most ``rollouts`` rollouts. The last iterate is the answer.

    Each round estimates the gradient :math:`G`, (m, d), of one gain from two-point differences,
    and takes a Gauss–Newton step:

    .. math:: \theta \leftarrow \theta - \rho\,(2R)^{-1}\,G\,\Sigma_\theta^{-1}

    :math:`R` and :math:`\Sigma_\theta` come from the simulator's ``R`` and ``observe`` if it has
    them, and from second differences of its costs if not. While :math:`G` stands clear of its
    noise, a line search on shared noise picks :math:`\rho`. After that, short steps on growing
    samples average the noise away. A step is rejected if it blows up, or if the observed states
    cease to decay under it.

    The :class:`History` has an iterate for each round, with :math:`\rho` in ``steps`` (0 if the
    gain stayed) and the running count in ``rollouts``. A budget too small for one round, about
    9md + 40, returns the start. What is minimised is the simulator's own cost, so its horizon
    must be long enough for an unstable policy to be expensive.

    >>> paper = lqmfc.load_scenario("paper")
    >>> simulator = lqmfc.PopulationSimulator(paper.model, T=1, n=100, N=100)
    >>> history = lqmfc.learn(simulator, paper.start, rollouts=700, rng=0)
    >>> lqmfc.gap(paper.model, history.final) < 1e-4
    True
    """
    check_start(simulator, start)
    lab = Experiments(simulator, start, read_count("rollouts", rollouts, least=0), read_rng(rng))
    learners = [_GainLearner(lab, part) for part in (0, 1)]
    gains, steps, spent = [lab.gains.copy()], [], [0]
    with kept_if_interrupted(lambda: collected(gains, steps, spent)):
        if learners[0].affordable(lab.left - 2 * _FEWEST) >= _FEWEST:
            _check_shared_noise(lab)
            for percent in progress(range(1, 101), "learning"):
                while 100 * lab.spent < percent * lab.budget and (learner := _next(learners, lab)):
                    before = lab.spent
                    steps.append(learner.round())
                    learner.spent += lab.spent - before
                    spent.append(lab.spent)
                    gains.append(lab.gains.copy())
        return collected(gains, steps, spent)


def _check_shared_noise(lab: Experiments) -> None:
    """Run the start twice on the same noise. Every later difference relies on the two agreeing."""
    costs, _ = lab.run(0, np.zeros((2, _FEWEST, *lab.gains[0].shape)))
    if not np.isfinite(costs).all():
        raise BlowUpError(
            f"The start cannot be used: it has no finite cost to lower. {lab.failure}"
        )
    if abs(costs[0] - costs[1]).max() > 100 * _target_bend(costs):
        raise InputError(
            "Two copies of one policy got different costs, but the copies of a batch entry must "
            "share all their noise. Draw it without the copies axis, and let it broadcast."
        )


def _next(learners: list["_GainLearner"], lab: Experiments) -> "_GainLearner | None":
    """Return the gain that promises most for each rollout, unless one has been neglected."""
    able = [one for one in learners if not one.finished and one.affordable(lab.left) >= _FEWEST]
    neglected = [one for one in able if one.spent < _FAIR_SHARE * lab.spent]
    return max(neglected or able, key=lambda one: one.promise / one.samples, default=None)


def _target_bend(costs: Array) -> float:
    """Return the second difference to aim for: far below the cost's spread, far above round-off.

    The last row of ``costs`` is that of the unperturbed policy.
    """
    return float(max(1e-4 * costs[-1].std(), 1e3 * _ROUND_OFF * abs(costs).max()))


class _GainLearner:
    """The rounds of θ (part 0) or of ζ (part 1), and what each passes on to the next."""

    def __init__(self, lab: Experiments, part: int) -> None:
        self.lab, self.part = lab, part
        m, d = self.shape = lab.gains[part].shape
        self.frame = Frame(np.eye(m), np.eye(d))
        self.radius = 1e-3 * float(abs(lab.gains).max() or 1.0)  # of a probe, in that frame
        self.round_off = 0.0  # of a cost
        self.samples = float(_FEWEST)
        self.reach = 1.0  # the middle of the next line search, in Gauss–Newton steps
        self.promise = math.inf  # the fall in cost that the last gradient predicted
        self.spent = 0
        self.flat_rounds = 0  # in a row, in which the cost did not bend
        self.finished = False

    def affordable(self, rollouts: int) -> int:
        """Return the most samples at which a round, with one trial of its step, costs no more."""
        size = math.prod(self.shape)
        rollouts -= 4 * _TRIAL
        few, many = rollouts // (3 * size), (rollouts - _BEND_SAMPLES * size) // (2 * size)
        return min(max(few, many), max(_FEWEST, _MOST_ENTRIES // size**2))

    def round(self) -> float:
        """Measure a gradient and step against it. Return the step."""
        planned = round(self.samples)
        samples = min(planned, self.affordable(self.lab.left))
        slopes = self._measure(samples)
        if slopes is None:
            return 0.0
        gradient, variance = slopes.mean(axis=0), slopes.var(axis=0, ddof=1).sum()
        signal, noise = np.sum(gradient**2), variance / samples
        move, clear = -self.frame.move(gradient), signal > _CLEAR * noise
        if clear:
            step = self._search(move, batch=max(4, samples))
        else:
            step = self._average(move, _AVERAGING * samples / planned, signal, variance)
        self.lab.gains[self.part] += step * move

        self.promise = (signal if clear else noise) / 2
        if not clear or step == 0:
            self.samples = min(_GROWTH * self.samples, self.affordable(self.lab.budget))
        elif signal > 4 * _CLEAR * noise:
            self.samples = max(_FEWEST, self.samples / _GROWTH)
        self.frame = self.frame.turned(self.lab.rng)
        return step

    def _measure(self, samples: int) -> Array | None:
        """Probe every direction, and refit the frame so that the Hessian in it is about I.

        Return samples of the gradient in the new frame, (samples, m, d), or None if the probes
        were of the wrong length.
        """
        few, probed = min(samples, _BEND_SAMPLES), self.frame.scaled(self.radius)
        costs, moment = self.lab.probe(self.part, probed, (1, -1, 0), few)
        bends = self._read_bends(costs)
        if bends is None:
            return None
        slopes = (costs[0] - costs[1]) / 2
        if samples > few:
            more, later = self.lab.probe(self.part, probed, (1, -1), samples - few)
            if not np.isfinite(more).all():
                self.radius /= _RESIZE
                return None
            slopes = np.concatenate([slopes, (more[0] - more[1]) / 2])
            if moment is not None and later is not None:
                moment = few * moment + (samples - few) * later
        self.frame = probed.whitened(bends, self.lab.R, moment)
        self.radius = math.sqrt(_target_bend(costs))
        return probed.slopes_in(self.frame, slopes)

    def _read_bends(self, costs: Array) -> Array | None:
        """Return the second differences, (m, d), or resize the probes if they cannot be trusted."""
        if not np.isfinite(costs).all():
            self.radius /= _RESIZE
            self.finished = self.flat_rounds > 0
            return None
        bends = abs(costs[0] + costs[1] - 2 * costs[2]).mean(axis=0)
        self.round_off = _ROUND_OFF * abs(costs).max()
        if bends.max() <= self.round_off:
            self.radius *= _RESIZE
            self.flat_rounds += 1
            self.finished = self.flat_rounds > 8
            return None
        # A plateau that ends in a cliff belongs to a gain that nothing excites: leave it alone.
        self.finished = self.flat_rounds > 0 and bends.max() > 100 * _RESIZE**2 * self.round_off
        self.flat_rounds = 0
        excess = bends.max() / _target_bend(costs)
        if self.finished or excess > 1e3:
            self.radius *= max(1e-3, excess**-0.5)
            return None
        return bends

    def _search(self, move: Array, batch: int) -> float:
        """Return the best of a ladder of steps, which slides while the best is at its end."""
        best = 0.0
        for _ in range(6):
            if (batch := min(batch, self.lab.left // 4)) < 2:
                break
            steps = self.reach * _LADDER
            rises = self.lab.along(self.part, move, steps, batch)
            with np.errstate(invalid="ignore"):
                cautious = rises.mean(axis=1) + rises.std(axis=1, ddof=1) / math.sqrt(batch)
            cautious[np.isnan(cautious)] = np.inf
            if cautious.min() < -self.round_off:
                best = self.reach = float(steps[cautious.argmin()])
                if best < steps[-1]:
                    break
                self.reach *= 2
            elif best or self.reach < 0.1:
                break
            else:
                self.reach /= 4
        self.reach = best or 1.0
        return best

    def _average(self, move: Array, step: float, signal: float, variance: float) -> float:
        """Return the step, shortened if the cost bends more along it than the frame predicts.

        Noise hides whether so short a step lowers the cost, but not the curvature along it. A
        rise that the slopes' ``variance`` cannot explain rejects the step.
        """
        rises = self.lab.along(self.part, move, np.array([step, 2 * step]), _TRIAL)
        if not np.isfinite(rises).all() or abs(rises[0]).max() <= self.round_off:
            return 0.0
        near, far = rises.mean(axis=1)
        bend, predicted = abs(far - 2 * near), 2 * step**2 * signal
        if near > predicted + 3 * step * math.sqrt(signal * variance / _TRIAL):
            return 0.0
        return float(step * predicted / bend) if bend > predicted else step
