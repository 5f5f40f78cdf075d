from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lqmfc
from lqmfc.learning.batch import descend_seeds
from lqmfc.learning.estimators import ESTIMATORS

START = lqmfc.Policy(np.arange(6.0).reshape(2, 3), -np.ones((2, 3)))
SETTINGS = {"r": 0.5, "samples": 8}


class Bowl:
    """The cost ‖θ‖² + 2‖ζ‖², which fails in the given way where θ₀₀ passes a cliff."""

    def __init__(self, cliff=np.inf, failure="nan"):
        self.cliff, self.failure, self.calls = cliff, failure, 0

    def costs(self, theta, zeta, rng):
        self.calls += 1
        over = theta[..., 0, 0] > self.cliff
        if over.any() and self.failure == "raise":
            raise lqmfc.BlowUpError("Over the cliff.")
        costs = (theta**2 + 2 * zeta**2).sum(axis=(2, 3))
        return np.where(over & (self.failure == "nan"), np.nan, costs)

    def check_start(self, policy):
        if self.failure == "refuse" and policy.theta[0, 0] > self.cliff:
            raise lqmfc.NotStabilisingError("Over the cliff.")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_one_seed_is_the_plain_descent(estimator):
    steps = [1e-3, 2e-3, 3e-3]
    (run,) = descend_seeds(Bowl(), START, steps, 3, **SETTINGS, estimator=estimator, seeds=1, rng=0)
    estimate = partial(lqmfc.estimate_gradient, Bowl(), **SETTINGS, estimator=estimator)
    plain = lqmfc.descend(partial(estimate, rng=np.random.default_rng(0)), START, steps, 3)
    for name in ("theta", "zeta", "steps"):
        assert_allclose(getattr(run, name), getattr(plain, name), atol=1e-12)


def test_the_runs_share_each_call_and_average_to_exact_descent():
    bowl = Bowl()
    runs = descend_seeds(bowl, START, 0.05, 4, **SETTINGS, seeds=400, rng=0)
    assert bowl.calls == 4
    ends = np.array([[run.theta[-1], run.zeta[-1]] for run in runs])
    miss = ends.mean(axis=0) - [0.9**4 * START.theta, 0.8**4 * START.zeta]
    assert (abs(miss) < 4 * ends.std(axis=0) / 20).all()


@pytest.mark.parametrize("failure", ["nan", "raise", "refuse", "predicate"])
def test_a_run_that_fails_drops_out_and_the_rest_go_on(failure):
    usable = (lambda theta, zeta: theta[:, 0, 0] <= 1) if failure == "predicate" else None
    runs = descend_seeds(
        Bowl(1, failure), START, 0.1, 40, **SETTINGS, seeds=30, rng=0, usable=usable
    )
    whole = [run for run in runs if run.iterations == 40]
    assert 0 < len(whole) < 30
    assert all(abs(run.theta[-1]).max() < 0.1 for run in whole)
    assert all(run.theta[:, 0, 0].max() <= 1 and len(run.steps) == run.iterations for run in runs)


def test_every_run_may_fail():
    paper = lqmfc.load_scenario("paper")
    runs = descend_seeds(
        paper.simulator(), paper.start, [1, 1e4, 1, 1], 4, **SETTINGS, seeds=3, rng=0
    )
    assert [run.iterations for run in runs] == [1, 1, 1]
