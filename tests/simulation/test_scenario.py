import pytest

import lqmfc

STIFF = {"B": [[0, 1], [-1, -1e9]], "D": [0, 1e9], "Q": 1, "R": 1, "beta": 1}


@pytest.mark.parametrize(
    ("name", "changes", "scheme", "steps"),
    [
        ("paper", {}, "euler", 100),
        ("paper", {"n": "auto"}, "euler", 300),
        ("paper", {"scheme": "Exact"}, "exact", 100),
        ("unstable", {}, "exact", 30),
        ("unstable", {"n": 70}, "euler", 70),
        ("unstable", {"scheme": "euler"}, "euler", 300),
        ("unstable", {"n_exact": 4}, "exact", 4),
    ],
)
def test_the_scheme_is_exact_unless_a_grid_or_euler_is_asked_for(name, changes, scheme, steps):
    scenario = lqmfc.load_scenario(name, **changes)
    for loaded in (
        scenario,
        lqmfc.load_scenario(scenario),
        lqmfc.load_scenario(scenario.entries()),
    ):
        simulator = loaded.simulator()
        assert (simulator.scheme, simulator.n, simulator.T) == (scheme, steps, scenario.T)


def test_n_stays_a_grid_on_which_euler_works():
    scenario = lqmfc.load_scenario("unstable")
    model, start = scenario.model, scenario.start
    assert scenario.simulator(scheme="euler").n == scenario.n
    on_grid = lqmfc.cost(model, start, scenario.T, scenario.n, scenario.N)
    assert on_grid == pytest.approx(lqmfc.cost(model, start), rel=0.05)


def test_a_model_with_no_affordable_grid_is_pointed_to_the_exact_scheme():
    with pytest.raises(lqmfc.InputError, match=r"No affordable grid.*scheme to exact"):
        lqmfc.load_scenario(STIFF, scheme="euler")
    scenario = lqmfc.load_scenario(STIFF)
    with pytest.raises(lqmfc.LqmfcError, match='scheme="exact"'):
        lqmfc.PopulationSimulator(scenario.model, scenario.T, scenario.n, scenario.N).sample_costs(
            scenario.start, 10
        )


def test_an_unknown_scheme_is_named():
    with pytest.raises(lqmfc.InputError, match="Did you mean 'exact'"):
        lqmfc.load_scenario("unstable", scheme="exakt")
