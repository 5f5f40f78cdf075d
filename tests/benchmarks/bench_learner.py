"""How near ``learn`` gets within its budget, on random models and on the plants.

The random models played no part in choosing its constants, and nor did five of the plants:
suspension, quadrotor, reactor, building and tower.
``python -m tests.benchmarks.bench_learner`` runs ten seeds everywhere, and prints every model.
"""

from dataclasses import fields
from types import SimpleNamespace

import numpy as np

import lqmfc
from lqmfc.companion.experiments import simulator_optimum
from tests.models import random_model
from tests.plants import PLANTS, in_units

GRID = {"T": 8, "n": 200, "N": 100}
SHAPES = [(1, 1), (1, 2), (2, 1), (2, 2), (2, 1), (3, 1), (3, 2), (3, 1), (4, 1), (4, 2)]
FIRST_SEED = 1000
TARGET = 5e-3


def rough_model(seed, d, m):
    """Return a model that is often unstable, with ill-conditioned weights and strong noise."""
    normal = np.random.default_rng([seed, 1]).standard_normal

    def definite(size, least):
        root = normal((size, size))
        return root @ root.T / size + least * np.eye(size)

    return lqmfc.Model(
        B=0.7 * normal((d, d)),
        B_bar=0.3 * normal((d, d)),
        D=normal((d, m)),
        Q=definite(d, 0.1),
        Q_bar=definite(d, 0),
        R=definite(m, 0.1),
        gamma=0.5 * normal((d, d)),
        gamma0=0.7 * normal((d, d)),
        beta=1,
        lam=0.1,
        x0_mean=normal(d),
        x0_cov=definite(d, 0.05),
    )


def oscillating_model(seed, d, m):
    """Return a lightly damped model with one common noise and no exploration."""
    rng = np.random.default_rng([seed, 2])
    turn = 0.6 * rng.standard_normal((d, d))
    return lqmfc.Model(
        B=turn - turn.T - 0.1 * np.eye(d),
        B_bar=0.2 * rng.standard_normal((d, d)),
        D=rng.standard_normal((d, m)),
        Q=rng.uniform(0.3, 3, d),
        Q_bar=0.5,
        R=rng.uniform(0.3, 3, m),
        gamma=0.3,
        gamma0=0.5 * rng.standard_normal((d, 1)),
        beta=1,
        x0_mean=rng.standard_normal(d),
    )


FAMILIES = {"random": random_model, "rough": rough_model, "oscillating": oscillating_model}


def choose_start(model, index):
    """Take turns: zero gains if they stabilise, random stabilising gains, or the derived start."""
    zero, best = np.zeros((model.m, model.d)), lqmfc.solve(model).policy
    if index % 3 == 0 and np.isfinite(lqmfc.cost(model, lqmfc.Policy(zero, zero))):
        return "zero", lqmfc.Policy(zero, zero)
    if index % 3 == 2:
        entries = {field.name: getattr(model, field.name) for field in fields(model)}
        return "derived", lqmfc.load_scenario(entries).start
    rng = np.random.default_rng(index)
    while True:
        U, V = rng.standard_normal((2, model.m, model.d))
        if np.isfinite(lqmfc.cost(model, start := lqmfc.Policy(best.theta + U, best.zeta + V))):
            return "random", start


def final_gaps(model, simulator, start, rollouts, seeds, bare):
    """Return the last gap of each seed. If ``bare``, the simulator has ``costs`` alone."""
    simulator = SimpleNamespace(costs=simulator.costs) if bare else simulator
    runs = (lqmfc.learn(simulator, start, rollouts, seed) for seed in range(seeds))
    return np.array([lqmfc.gap(model, run.final) for run in runs])


def study(family, seeds, bare=False):
    """Yield the outcome on each of the family's ten models."""
    for index, (d, m) in enumerate(SHAPES):
        model = FAMILIES[family](FIRST_SEED + index, d, m)
        kind, start = choose_start(model, index)
        simulator = lqmfc.PopulationSimulator(model, **GRID)
        gaps = final_gaps(model, simulator, start, 20_000, seeds, bare)
        floor = lqmfc.gap(model, simulator_optimum(model, **GRID))
        yield SimpleNamespace(d=d, m=m, start=kind, gaps=gaps, floor=floor)


def on_plant(name, seeds):
    """Return a plant's number of states, and the last gap of each seed within its budget."""
    scenario = lqmfc.load_scenario(PLANTS[name])
    model, rollouts = scenario.model, 5000 if scenario.model.d <= 6 else 20_000
    return model.d, final_gaps(model, scenario.simulator(), scenario.start, rollouts, seeds, False)


def change_with_units(name):
    """Return by what share the last gap moves when the states' units span 10¹⁰, on one seed."""
    scenario = lqmfc.load_scenario(PLANTS[name])
    states, start = np.logspace(-5, 5, scenario.model.d), scenario.start
    model = in_units(scenario.model, states, actions=1e3, time=1e-3, cost=1e6)
    simulator = lqmfc.PopulationSimulator(
        model, 1e-3 * scenario.T, scenario.n_exact, scenario.N, scheme="exact"
    )
    start = lqmfc.Policy(1e3 * start.theta / states, 1e3 * start.zeta / states)
    plain = final_gaps(scenario.model, scenario.simulator(), scenario.start, 2000, 1, False)
    return abs(final_gaps(model, simulator, start, 2000, 1, False) / plain - 1).item()


def rows():
    """Return the lines of the benchmark's table."""
    paper, lines, finals, misled = lqmfc.load_scenario("paper"), [], [], 0
    simulator = lqmfc.PopulationSimulator(paper.model, paper.T, paper.n, paper.N)

    def add(case, measured, target, met):
        lines.append({"Case": case, "Measured": measured, "Target": target, "Met": bool(met)})

    for bare in (False, True):
        finals += list(gaps := final_gaps(paper.model, simulator, paper.start, 700, 10, bare))
        case = f"learn, the paper's example, 700 rollouts{', costs alone' * bare}"
        add(case, f"median gap {np.median(gaps):.1e}", "below 1e-4", np.median(gaps) < 1e-4)
    plants = {name: on_plant(name, seeds=3) for name in PLANTS}
    small = [name for name, (d, _) in plants.items() if d <= 6]
    for names, case, share in [
        (small, "d ≤ 6, 5,000 rollouts", 1),
        (plants.keys() - small, "6 < d ≤ 11, 20,000 rollouts", 0.9),
    ]:
        gaps = np.array([plants[name][1] for name in names])
        finals += list(gaps.ravel())
        reached = (gaps.max(axis=1) < 1e-3).sum()
        add(
            f"learn, {len(names)} plants with {case}, worst of 3 seeds",
            f"{reached} below 1e-3, worst {gaps.max():.1e}",
            f"{share:.0%} below 1e-3",
            reached >= share * len(names),
        )
    change = max(map(change_with_units, small))
    case = "learn, change of the gap with the units, d ≤ 6"
    add(case, f"a share of {change:.0e} at most", "below 1e-2", change < 1e-2)
    for family, seeds, bare in [
        ("random", 10, False),
        ("random", 1, True),
        ("oscillating", 1, False),
        ("rough", 1, False),
    ]:
        results = list(study(family, seeds, bare))
        finals += [gap for result in results for gap in result.gaps]
        misled += sum(np.isinf(r.gaps).sum() for r in results if np.isinf(r.floor))
        medians = np.array([np.median(result.gaps) for result in results])
        reached, barred = (medians < TARGET).sum(), sum(r.floor >= TARGET for r in results)
        add(
            f"learn, ten {family} models, 20,000 rollouts, "
            f"{f'median of {seeds} seeds' if seeds > 1 else 'one seed'}{', costs alone' * bare}",
            f"{reached} below 5e-3, worst {medians.max():.1e}"
            + f"; the simulator's own minimiser is above 5e-3 on {barred}" * (barred > 0),
            "9 below 5e-3",
            reached >= 9,
        )
    outside = np.isinf(finals).sum()
    cause = f"; in {misled} the simulator's own minimiser is unstable" if misled else ""
    add("learn, runs that end unstable", f"{outside} of {len(finals)}{cause}", "none", outside == 0)
    return lines


if __name__ == "__main__":
    for name in PLANTS:
        d, gaps = on_plant(name, seeds=10)
        print(f"{name}, d = {d}: median gap {np.median(gaps):.1e}, worst {gaps.max():.1e}")
    for family in FAMILIES:
        for bare in (False, True):
            print(f"{family} models{', costs alone' * bare}")
            for one in study(family, 10, bare):
                print(
                    f"  d = {one.d}, m = {one.m}, {one.start:7} start: median gap "
                    f"{np.median(one.gaps):.1e}, worst {one.gaps.max():.1e}, floor {one.floor:.1e}",
                    flush=True,
                )
