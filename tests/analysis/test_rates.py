import numpy as np
import pytest

import lqmfc
from lqmfc.analysis.directions import Curve
from lqmfc.analysis.rates import coarsest_grid, decay_rate, euler_costs, euler_is_stable, measure
from tests.models import policy_near_optimum, random_model

CURVE = Curve("two-point", "theta")


def test_slopes_are_fitted_to_the_root_mean_square_in_the_window():
    curves = measure(lambda x: {CURVE: np.array([1, 7]) * min(x, 4) ** 2}, [1, 2, 4, 8], np.s_[:3])
    assert curves.rms(CURVE) == pytest.approx([5, 20, 80, 80])
    assert curves.slope(CURVE) == pytest.approx(2)
    decaying = measure(lambda T: {CURVE: np.exp([-3 * T])}, [1, 2, 5], exponential=True)
    assert decaying.slope(CURVE) == pytest.approx(-3)
    assert measure(lambda x: {CURVE: np.zeros(2)}, [1, 2]).slope(CURVE) is None


@pytest.mark.parametrize("noise", [{}, {"gamma": 0}])
@pytest.mark.parametrize("shift", [0.0, 0.9])
def test_the_tail_decays_at_the_predicted_rate(noise, shift):
    """The shift moves the closed loop most of the way to the edge, where the state is the slower."""
    base = random_model(1)
    theta = policy_near_optimum(base, 2).theta
    margin = -lqmfc.regulators(base).deviation.at(theta).worst_eigenvalue.real
    B = base.B + shift * margin * np.eye(3)
    model = random_model(1, B=B, B_bar=base.B - B, lam=0, gamma0=0, x0_mean=0, **noise)
    parts = lqmfc.regulators(model)
    rate = decay_rate(parts.deviation, theta)
    early, late = (lqmfc.tail_costs(model, theta, theta, T / rate) for T in (200, 600))
    assert np.log(early / late) == pytest.approx(400, rel=0.01)
    assert (rate == model.beta) == (not noise and not shift)
    assert decay_rate(parts.mean, theta) == np.inf


def test_the_coarsest_grid_keeps_a_lightly_damped_oscillator_stable():
    model = lqmfc.Model(B=[[0, 10], [-10, 0]], D=[0, 1], Q=1, R=1, beta=0.2)
    gain = np.zeros((1, 2))
    n = coarsest_grid(model, gain, gain, T=5)
    growth = abs(1 + 10j * 5 / n) ** (2 * n) * np.exp(-0.2 * 5)
    assert growth == pytest.approx(np.exp(-0.2 * 5 / 2), rel=1e-3)


def test_round_off_is_left_out_of_a_fit():
    def errors(h):
        return {CURVE: np.array([(h**2 + h**3) * (h > 1e-4)])}

    steps = 10.0 ** -np.arange(7)
    assert measure(errors, steps, limit=True).fitted(CURVE)[0] == pytest.approx(steps[1:4])
    assert measure(errors, steps).fitted(CURVE)[0] == pytest.approx(steps[:4])
    assert measure(errors, steps, np.s_[2:]).slope(CURVE) is None


def test_euler_is_stable_where_its_cost_stays_bounded():
    """For the eigenvalues ±10i, the edge is at 1 + 100 h² = exp(βh), near h = 0.002."""
    model = lqmfc.Model(B=[[0, 10], [-10, 0]], D=[0, 1], Q=1, R=1, beta=0.2)
    gain = np.zeros((1, 2))
    for h, stable in [(0.0019, True), (0.0021, False)]:
        early, late = (euler_costs(model, gain, gain, n * h, n) for n in (10**6, 2 * 10**6))
        assert euler_is_stable(model, gain, gain, h) == stable == (late < 1.01 * early)
    assert euler_is_stable(model, gain, gain, 1e-18)


def test_euler_costs_go_past_the_limit_on_n():
    """With no noise, the scalar cost is a geometric sum."""
    model, gain = lqmfc.Model(B=-1e10, D=1, Q=1, R=1, beta=1), np.zeros((1, 1))
    h = 1e-10 / 2
    expected = h / (1 - np.exp(-h) / 4)
    assert euler_costs(model, gain, gain, 1, 2 * 10**10) == pytest.approx(
        expected, rel=1e-12, abs=0
    )
