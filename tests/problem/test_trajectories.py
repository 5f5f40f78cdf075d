import dataclasses
import pickle

import numpy as np
import pytest

import lqmfc

TIMES = np.arange(5) / 10
STATES, ACTIONS = np.arange(30.0).reshape(5, 2, 3), np.ones((4, 2, 2))


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def test_three_arrays_or_all_five_fields_make_the_same_record():
    mean = STATES.mean(axis=1)
    full = lqmfc.Trajectories(TIMES, STATES, mean, ACTIONS, 7.0)
    assert full.cost == 7.0
    for run in (
        lqmfc.Trajectories(TIMES, STATES, ACTIONS),
        lqmfc.Trajectories(times=list(TIMES), states=STATES.astype(int), actions=ACTIONS.tolist()),
        lqmfc.Trajectories(TIMES, STATES, np.concatenate([ACTIONS, 9 * ACTIONS[:1]])),
        pickle.loads(pickle.dumps(dataclasses.replace(full, cost=None))),
    ):
        assert run.cost is None
        for name in ("times", "states", "mean", "actions"):
            np.testing.assert_array_equal(getattr(run, name), getattr(full, name), strict=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": spoiled(STATES, (3, 1, 2), np.nan)}, r"states\[3, 1, 2\] is NaN.*Cut"),
        ({"actions": spoiled(ACTIONS, (2, 0, 1), np.inf)}, r"actions\[2, 0, 1\]"),
        ({"states": np.ma.masked_equal(STATES, 7)}, r"states\[1, 0, 1\].*masked"),
        ({"states": [*STATES[:4].tolist(), STATES[4, :1].tolist()]}, "states is ragged"),
        ({"states": STATES[..., 0]}, r"needs \(n \+ 1, N, d\)"),
        ({"states": STATES.swapaxes(0, 1)}, "5 times.*Time comes first"),
        ({"states": STATES + 0j}, "real numbers"),
        ({"actions": ACTIONS[:, :1]}, r"N = 2, so it needs \(4, 2, 2\)"),
        ({"actions": None}, "actions is missing"),
        ({"mean": STATES[0]}, r"mean has shape \(2, 3\)"),
        ({"times": TIMES[::-1]}, "each later than"),
        ({"times": np.arange(5).astype("datetime64[s]")}, "datetime64.*real numbers"),
    ],
)
def test_a_faulty_record_is_refused_by_name(change, message):
    with pytest.raises(lqmfc.InputError, match=message):
        lqmfc.Trajectories(**{"times": TIMES, "states": STATES, "actions": ACTIONS} | change)
