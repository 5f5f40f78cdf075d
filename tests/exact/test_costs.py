import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import lqmfc
from tests.models import REFERENCE, policy_near_optimum, random_model, reference_case

GRIDS = [{}, {"T": 1.5}, {"T": 1.5, "n": 13}, {"T": 1.5, "n": 13, "N": 4}]


@pytest.mark.parametrize("name", ["paper", "three_states"])
def test_the_four_reference_costs(name):
    model, policy = reference_case(name)
    grid = list(REFERENCE[name]["grid"].items())
    for given_, key in enumerate(
        ["cost", "truncated_cost", "discrete_cost", "mean_population_cost"]
    ):
        expected = REFERENCE[name]["at_policy"][key]
        assert lqmfc.cost(model, policy, **dict(grid[:given_])) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("size", [0.0, 3.0])  # the second policy is not stabilising
def test_the_truncated_cost_against_an_ode_solver(size):
    model, T = random_model(2), 1.3
    best = lqmfc.solve(model).policy
    policy = lqmfc.Policy((1 - size) * best.theta, (1 - 2 * size) * best.zeta)
    assert np.isfinite(lqmfc.cost(model, policy)) == (size == 0)

    def integrate(B, Q, gain, start, gamma):
        A, weight = B + model.D @ gain, Q + gain.T @ model.R @ gain

        def slope(t, state):
            C = state[1:].reshape(3, 3)
            running = np.exp(-model.beta * t) * np.trace(weight @ C)
            return [running, *(A @ C + C @ A.T + gamma @ gamma.T).ravel()]

        return solve_ivp(slope, (0, T), [0, *start.ravel()], "DOP853", rtol=1e-12, atol=1e-12).y[
            0, -1
        ]

    mean = np.outer(model.x0_mean, model.x0_mean)
    expected = (
        integrate(model.B, model.Q, policy.theta, model.x0_cov, model.gamma)
        + integrate(model.B_hat, model.Q_hat, policy.zeta, mean, model.gamma0)
        + model.upsilon * (1 - np.exp(-model.beta * T))
    )
    assert lqmfc.cost(model, policy, T=T) == pytest.approx(expected, rel=1e-9)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 9))
def test_the_population_mean_against_the_joint_moment_of_all_agents(seed, N, n):
    model, h = random_model(seed), 0.1
    policy = policy_near_optimum(model, seed)
    each, average = np.eye(N), np.full((N, N), 1 / N)
    feedback = np.kron(each - average, policy.theta) + np.kron(average, policy.zeta)
    drift = (
        np.kron(each, model.B) + np.kron(average, model.B_bar) + np.kron(each, model.D) @ feedback
    )
    A = np.eye(3 * N) + h * drift
    explored = h**2 * model.lam / 2 * model.D @ np.linalg.solve(model.R, model.D.T)
    noise = np.kron(each, h * model.gamma @ model.gamma.T + explored)
    noise += np.kron(N * average, h * model.gamma0 @ model.gamma0.T)
    weight = np.kron(each, model.Q) + np.kron(average, model.Q_bar)
    weight += feedback.T @ np.kron(each, model.R) @ feedback
    C = np.kron(each, model.x0_cov) + np.kron(N * average, np.outer(model.x0_mean, model.x0_mean))
    expected = 0
    for step in range(n):
        running = np.trace(weight @ C) / N + model.beta * model.upsilon
        expected += h * np.exp(-model.beta * h * step) * running
        C = A @ C @ A.T + noise
    assert lqmfc.cost(model, policy, T=n * h, n=n, N=N) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("d", [3, 8])
def test_a_batch_gives_each_policys_cost(grid, d):
    model = random_model(3, d=d)
    theta, zeta = lqmfc.solve(model).policy.theta + np.random.default_rng(0).normal(
        size=(2, 3, 4, 2, d)
    ) * np.array([0.01, 0.1, 1, 3]).reshape(4, 1, 1)
    expected = [
        [lqmfc.cost(model, lqmfc.Policy(*gains), **grid) for gains in zip(*rows, strict=True)]
        for rows in zip(theta, zeta, strict=True)
    ]
    assert np.isinf(expected).any() == (not grid)
    assert_allclose(lqmfc.expected_costs(model, theta, zeta, **grid), expected, rtol=1e-9)


def test_the_tail_is_the_difference_and_outlives_it():
    model, policy = reference_case("three_states")
    difference = lqmfc.cost(model, policy) - lqmfc.cost(model, policy, T=2)
    assert lqmfc.tail_costs(model, policy.theta, policy.zeta, 2) == pytest.approx(
        difference, rel=1e-10
    )
    # With dY = -Y dt and no noise, the tail is e^(-(β + 2) T) (Q + R θ²) / (β + 2).
    scalar = lqmfc.Model(B=0, D=1, Q=2, R=1, beta=1)
    assert_allclose(lqmfc.tail_costs(scalar, [[-1]], [[-1]], 50), np.exp(-150), rtol=1e-10)
    assert lqmfc.tail_costs(scalar, [[1]], [[-1]], 50) == np.inf


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"n": 10}, "n needs the horizon T"),
        ({"N": 10}, "N needs the horizon T"),
        ({"T": -1}, "T must be positive"),
        ({"T": 1, "n": 2.5}, "n needs a whole number"),
        ({"T": 1e6, "n": 1000}, "overflows.*n = 1000 must be raised"),
    ],
)
def test_a_bad_grid_names_its_cause(grid, message):
    with pytest.raises(lqmfc.LqmfcError, match=message):
        lqmfc.cost(*reference_case("three_states", beta=1e-3), **grid)
