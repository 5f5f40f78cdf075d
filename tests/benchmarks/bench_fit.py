"""Fitting followed by solving, on random models, and the memory that a fit needs."""

import tracemalloc
from dataclasses import replace

import numpy as np

import lqmfc
from tests.benchmarks.timing import at_least, at_most
from tests.models import random_model

T, n, N = 4, 200, 100


def drawn(seed, d, m):
    """Return a random model, shifted so that the zero gain is stabilising for even seeds only."""
    model = random_model(seed, d, m)
    worst = np.linalg.eigvals([model.B, model.B_hat]).real.max() - model.beta / 2
    margin = np.random.default_rng(seed).uniform(0.05, 0.5)
    return replace(model, B=model.B + ((margin if seed % 2 else -margin) - worst) * np.eye(d))


def fitted_policy(model, runs):
    fitted = lqmfc.fit_model(runs, Q=model.Q, Q_bar=model.Q_bar, R=model.R, beta=model.beta)
    return lqmfc.solve(fitted).policy


def recorded(model, policy, populations, seed):
    """Yield rollouts of Section 4.2, ten at a time: the simulator records only one, and slowly."""
    rng, h = np.random.default_rng(seed), T / n
    for _ in range(populations // 10):
        X, a = np.empty((n + 1, 10, N, model.d)), np.empty((n, 10, N, model.m))
        X[0] = rng.multivariate_normal(model.x0_mean, model.x0_cov, (10, N))
        for l in range(n):
            z = np.full((1, N), 1 / N) @ X[l]
            a[l] = policy.sample(model, X[l] - z, z, rng)
            noise = rng.standard_normal((10, N, model.gamma.shape[1])) @ model.gamma.T
            noise += rng.standard_normal((10, 1, model.gamma0.shape[1])) @ model.gamma0.T
            drift = X[l] @ model.B.T + z @ model.B_bar.T + a[l] @ model.D.T
            X[l + 1] = X[l] + h * drift + np.sqrt(h) * noise
        yield from (lqmfc.Trajectories(h * np.arange(n + 1), X[:, i], a[:, i]) for i in range(10))


def final_gap(model, sizes, seed):
    """Record batches of these sizes: the first at zero gain, each later one at the last fit's.

    Every fit reads all the batches so far. They are replayed from their seeds, to save memory.
    """
    policy, batches = lqmfc.Policy(*np.zeros((2, model.m, model.d))), []
    for size in sizes:
        batches.append((policy, size, [seed, len(batches)]))
        policy = fitted_policy(model, (run for one in batches for run in recorded(model, *one)))
    return lqmfc.gap(model, policy)


def peak_memory(populations):
    tracemalloc.start()
    final_gap(random_model(0), [populations], seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def share_below(case, gaps, target):
    spread = f"median {np.median(gaps):.1e}, worst {max(gaps):.1e}"
    case += f", half unstable: share with a gap below {target} ({spread})"
    return at_least(case, 100 * np.mean(np.array(gaps) < target), 90, "%")


def rows():
    shapes = [(1, 1), (2, 1), (3, 2), (4, 2), (4, 1)]
    gaps = [final_gap(drawn(seed, *shapes[seed % 5]), [100], seed) for seed in range(50)]
    yield share_below("100 populations at zero gain, 50 models with d ≤ 4", gaps, 5e-3)
    yield at_most("Peak memory, 200 populations over 20", peak_memory(200) / peak_memory(20), 1.1)
    gaps = [final_gap(drawn(seed, 10, 4), [20, 180, 1800], seed) for seed in range(10)]
    yield share_below("2,000 with refitted gains, 10 models with d = 10, m = 4", gaps, 1e-3)
