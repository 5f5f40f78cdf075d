from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lqmfc
from lqmfc.companion import chapter
from lqmfc.companion.experiments import (
    attempt,
    central_differences,
    median,
    padded,
    simulator_optimum,
)
from tests.models import policy_near_optimum, random_model
from tests.plants import in_units

MODEL = random_model(0, lam=0)


def test_a_run_that_diverges_counts_as_the_worst_from_then_on():
    exact, start = partial(lqmfc.gradient, MODEL), policy_near_optimum(MODEL, 0)
    runs = [attempt(exact, start, step, 20) for step in (1e-3, 1e-2, 1e3)]
    gaps = np.array([padded(lqmfc.gap(MODEL, run), 21) for run in runs])
    assert runs[2].iterations < 20
    assert median(gaps)[-1] == gaps[0, -1] < gaps[2, -1] == np.inf


def test_central_differences_give_the_gradient():
    policy = policy_near_optimum(MODEL, 0)
    steps = 1e-5 * np.arange(1, 7).reshape(2, 3)
    slope = central_differences(lqmfc.regulators(MODEL).deviation.costs, policy.theta, steps)
    assert_allclose(slope, lqmfc.gradient(MODEL, policy).theta, rtol=1e-6)


def test_the_simulators_optimum_is_stationary_and_the_same_in_any_units():
    grid = {"T": 3, "n": 20, "N": 10}
    found = simulator_optimum(MODEL, **grid)
    gains = np.array([found.theta, found.zeta])
    slope = central_differences(
        lambda x: lqmfc.expected_costs(MODEL, x[:, 0], x[:, 1], **grid), gains, 1e-5
    )
    assert abs(slope).max() < 1e-6 < 1e-3 < lqmfc.gap(MODEL, found)
    other = in_units(MODEL, states=[1e-5, 1, 1e5], actions=[1e3, 1e-3])
    assert lqmfc.gap(other, simulator_optimum(other, **grid)) == pytest.approx(
        lqmfc.gap(MODEL, found), rel=1e-5
    )


@pytest.mark.parametrize(
    ("scenario", "overrides", "each", "count"),
    [
        ("unstable", {}, 0.1, 20),
        ("unstable", {}, 1.0, 5),
        ("unstable", {}, 99.0, 3),
        ("swarm", {}, 1.0, 10),
        ("unstable", {"seeds": 20}, 99.0, 20),
        ("paper", {}, 99.0, 20),
    ],
)
def test_a_dear_model_gets_fewer_seeds_and_is_told_so(
    monkeypatch, scenario, overrides, each, count
):
    said = []
    monkeypatch.setattr(chapter, "say", said.append)
    assert (
        chapter.open_study(scenario, overrides, seeds=20).afford("seeds", each, budget=5) == count
    )
    assert [f"{count} seeds, not 20" in text for text in said] == [True] * (count < 20)
