"""A change of coordinates keeps the problem, and changes only what plain descent sees."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lqmfc
from lqmfc.analysis.coordinates import change_coordinates, conditioning, curvatures, whitening
from lqmfc.analysis.planning.landscape import Landscape, as_point
from tests.models import CHAIN, policy_near_optimum, random_model
from tests.plants import in_units

MODEL = random_model(4)
START = policy_near_optimum(MODEL, 4)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_gap_stays_and_the_optimum_moves_as_a_gain(seed):
    rng = np.random.default_rng(seed)
    S, A = (
        10.0 ** rng.uniform(-3, 3, (k, 1)) * (np.eye(k) + rng.uniform(-0.3, 0.3, (k, k)))
        for k in (3, 2)
    )
    model, start = change_coordinates(MODEL, START, S, A)
    assert lqmfc.gap(model, start) == pytest.approx(lqmfc.gap(MODEL, START), rel=1e-8)
    back = np.linalg.solve(A, lqmfc.solve(model).policy.zeta) @ S
    assert back == pytest.approx(lqmfc.solve(MODEL).policy.zeta, abs=1e-8)


def test_units_change_the_run_of_the_gradient_but_not_of_the_natural_gradient():
    S = np.diag([3.0, 1.0, 1e-3])
    model, start = change_coordinates(MODEL, START, S)
    moved = lqmfc.descend(partial(lqmfc.gradient, model), start, 1e-3, 1).final.theta @ S
    assert moved == pytest.approx(START.theta - 1e-3 * lqmfc.gradient(MODEL, START).theta @ S @ S)
    first, second = (
        lqmfc.gap(m, lqmfc.descend(partial(lqmfc.natural_gradient, m), s, 0.05, 5))
        for m, s in ((MODEL, START), (model, start))
    )
    assert first == pytest.approx(second, rel=1e-9)


def test_curvatures_are_those_of_differences_of_the_cost():
    hessian = Landscape(MODEL, T=40, n=0, N=0, r=1e-3).hessian(as_point(lqmfc.solve(MODEL).policy))
    assert curvatures(MODEL) == pytest.approx(np.linalg.eigvalsh(hessian), abs=1e-5)


def test_a_gain_that_nothing_excites_has_no_curvature():
    assert len(curvatures(lqmfc.Model(**CHAIN))) == 2
    assert conditioning(lqmfc.Model(B=-1, D=1, Q=1, R=1, beta=1, x0_cov=0)) == 1


@pytest.mark.parametrize("diagonal", [False, True])
def test_whitening_gives_the_identity_from_any_units(diagonal):
    scaled = in_units(MODEL, states=np.array([1e4, 1, 1e-3]), actions=np.array([1e-2, 50]))
    model, other = (
        change_coordinates(m, START, *whitening(m, diagonal))[0] for m in (scaled, MODEL)
    )
    parts = lqmfc.regulators(model)
    for matrix in (parts.deviation.optimum.Sigma + parts.mean.optimum.Sigma, model.R):
        judged = np.diag(matrix.diagonal()) if diagonal else matrix
        assert judged == pytest.approx(np.eye(len(matrix)), abs=1e-9)
    assert curvatures(model) == pytest.approx(curvatures(other))
    assert conditioning(scaled) > 1e6 * conditioning(model)
