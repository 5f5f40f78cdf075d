import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqmfc
from lqmfc.analysis.directions import (
    COMPARED,
    GAINS,
    Directions,
    Quadrature,
    round_off,
    sphere_rule,
    stability_radius,
)
from tests.models import policy_near_optimum, random_model
from tests.plants import PLANTS, in_units

MODEL = random_model(1)
POLICY = policy_near_optimum(MODEL, 2)


def exact_means(model, policy, r):
    rule = Quadrature(policy, r)
    return rule.means(lqmfc.expected_costs(model, rule.theta, rule.zeta))


@pytest.mark.parametrize("estimator", COMPARED)
def test_errors_are_the_terms_of_decompose_error(estimator):
    terms = lqmfc.decompose_error(MODEL, POLICY, 2.0, 20, 5, 0.02, 7, estimator, rng=3)
    directions = Directions(MODEL, POLICY, 0.02, 7, rng=3)
    E3 = directions.errors(directions.costs(2.0, 20) - directions.costs(2.0), samples=7)
    E5 = directions.errors(directions.costs(), 7, about=dict.fromkeys(COMPARED, terms.gradient))
    for gain in GAINS:
        assert E3[estimator, gain] == pytest.approx([np.linalg.norm(getattr(terms.E3, gain))])
        assert E5[estimator, gain] == pytest.approx([np.linalg.norm(getattr(terms.E5, gain))])


def test_a_constant_reaches_the_printed_estimator_alone():
    directions = Directions(MODEL, POLICY, 0.02, 5, rng=3)
    tiny = 1e-30 * directions.costs()
    without, with_one = (directions.errors(tiny, constant=c, size=1e-30) for c in (0.0, 1.0))
    assert with_one["algorithm-1", "zeta"] == pytest.approx(np.full(5, MODEL.d / 0.02))
    assert (with_one["two-point", "zeta"] == without["two-point", "zeta"]).all()
    assert without["two-point", "zeta"].all()
    assert not directions.errors(tiny)["two-point", "zeta"].any()  # round-off, beside J


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3))
def test_quadrature_is_exact_for_a_quartic_cost(seed, m, d):
    """For f = (1 + a·U)⁴, the ball's average of the gradient is 4a (1 + 3 r² |a|² / (k + 2))."""
    a, b = np.random.default_rng(seed).standard_normal((2, m, d))
    rule = Quadrature(lqmfc.Policy(0 * a, 0 * b), r=0.7)
    costs = sum((1 + (c * x).sum(axis=(2, 3))) ** 4 for c, x in ((a, rule.theta), (b, rule.zeta)))
    means = rule.means(costs)
    for gain, c in zip(GAINS, (a, b), strict=True):
        expected = 4 * c * (1 + 3 * 0.7**2 * np.sum(c**2) / (m * d + 2))
        assert getattr(means["two-point"], gain) == pytest.approx(expected)
        assert getattr(means["algorithm-1"], gain) == pytest.approx(expected / m)


def test_quadrature_gives_the_bias_that_sampling_finds():
    """The linear part of J is a control variate, which leaves the bias and its own small noise."""
    r, gradient = stability_radius(MODEL, POLICY) / 10, lqmfc.gradient(MODEL, POLICY)
    directions = Directions(MODEL, POLICY, r, 8000, rng=0)
    linear = directions.theta * gradient.theta + directions.zeta * gradient.zeta
    single = directions.estimates(directions.costs() - linear.sum(axis=(2, 3)))
    bias = exact_means(MODEL, POLICY, r)["two-point"] - gradient
    for gain in GAINS:
        draws = single["two-point", gain]
        standard_error = draws.std(axis=0) / np.sqrt(len(draws))
        assert (abs(draws.mean(axis=0) - getattr(bias, gain)) < 4 * standard_error).all()
    assert bias.norm > 20 * standard_error.max()


@given(st.integers(0, 10**6))
def test_every_gain_inside_the_stability_radius_is_stabilising(seed):
    model = random_model(seed)
    policy = policy_near_optimum(model, seed)
    directions = Directions(model, policy, 0.99 * stability_radius(model, policy), 100, seed)
    assert np.isfinite(directions.costs()).all()


def test_the_stability_radius_by_hand():
    """With D = I and a normal closed loop, it is the distance of the spectrum from the axis."""
    model = lqmfc.Model(B=[[-1, 5], [-5, -1]], B_bar=0.25, D=1, Q=1, R=1, beta=1)
    zero = lqmfc.Policy(np.zeros((2, 2)), np.zeros((2, 2)))
    assert stability_radius(model, zero) == pytest.approx(1.25)
    powerless = lqmfc.Model(B=-1, D=0, Q=1, R=1, beta=1)
    assert stability_radius(powerless, lqmfc.Policy(0, 0)) == np.inf
    with pytest.raises(lqmfc.NotStabilisingError):
        stability_radius(model, lqmfc.Policy(9 * np.eye(2), zero.zeta))


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.sampled_from([3, 5]))
def test_the_sphere_rule_has_the_moments_of_the_sphere(seed, m, d, degree):
    a, k = np.random.default_rng(seed).standard_normal((m, d)), m * d
    points, weights = sphere_rule((m, d), degree)
    along = (points * a).sum(axis=(1, 2)) / np.linalg.norm(a)
    moments = [1, 0, 1 / k, 0, 3 / (k * (k + 2)), 0][: degree + 1]
    assert [weights @ along**power for power in range(degree + 1)] == pytest.approx(moments)
    with pytest.raises(lqmfc.InputError, match="3 or 5"):
        sphere_rule((m, d), 4)


def test_means_and_spreads_on_a_plane():
    """For a cost a·θ, a direction has mean a and variance (k − 1)|a|², and k|a|² for ζ."""
    a, k = np.arange(6.0).reshape(2, 3), 6
    directions = Directions(MODEL, POLICY, 0.02, 20_000, rng=0)
    costs = (directions.theta * a).sum(axis=(2, 3))
    spreads = [directions.spreads(costs)["two-point", gain] for gain in GAINS]
    assert spreads == pytest.approx(np.sqrt([k - 1, k]) * np.linalg.norm(a), rel=0.02)
    error = directions.means(costs)["two-point"].theta - a
    assert np.linalg.norm(error) < 4 * spreads[0] / np.sqrt(20_000)


@pytest.mark.parametrize("name", ["microgrid", "crane", "hydraulic"])
def test_round_off_is_never_taken_for_an_error(name):
    """The same model in other units has the same costs, with other round-off."""
    plant = lqmfc.load_scenario(PLANTS[name], lam=0)
    model, states = plant.model, 1 + np.arange(plant.model.d) / 7
    directions = Directions(model, plant.start, plant.r, 40, rng=0)
    gains = directions.theta / states, directions.zeta / states
    for grid in [(), (plant.T,), (plant.T, plant.n)]:
        costs = directions.costs(*grid)
        noise = costs - lqmfc.expected_costs(in_units(model, states), *gains, *grid)
        assert noise.any()
        for samples in (1, 40):
            assert not np.any(list(directions.errors(noise, samples).values()))
            assert np.all(list(directions.errors(1e-5 * costs, samples).values()))
    assert round_off(model, plant.start) > round_off(MODEL, POLICY)


def test_errors_near_the_floor_are_kept_or_dropped_together():
    directions = Directions(MODEL, POLICY, 0.02, 200, rng=0)
    J = directions.costs()
    norms = directions.errors(J)["two-point", "theta"]
    scale = 1.1 * directions.floor() / np.sqrt(np.mean(norms**2))
    assert directions.errors(scale * J)["two-point", "theta"] == pytest.approx(
        scale * norms, rel=1e-6, abs=0
    )
    assert not directions.errors(0.8 * scale * J)["two-point", "theta"].any()
