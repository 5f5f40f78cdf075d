import os
import pickle
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lqmfc

STORED = Path(__file__).with_name("history-format-1.npz")
PAPER = lqmfc.load_scenario("paper")


def pressed_at(call, function):
    """Return the function, with a Ctrl-C during one of its calls."""
    count = iter(range(10**6))

    def interrupted(*arguments):
        if next(count) == call:
            signal.raise_signal(signal.SIGINT)
        return function(*arguments)

    return interrupted


def descent(call):
    gradient = pressed_at(call, lambda policy: lqmfc.gradient(PAPER.model, policy))
    return lqmfc.descend(gradient, PAPER.start, 0.5, 30)


def learning(call):
    simulator = SimpleNamespace(costs=pressed_at(call, PAPER.simulator().costs))
    return lqmfc.learn(simulator, PAPER.start, 700, rng=0)


@pytest.fixture
def keyboard():
    """Undo the ignoring of Ctrl-C that a background job inherits."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("call", [0, 20])
@pytest.mark.parametrize("run", [descent, learning])
def test_an_interrupt_keeps_the_iterates_so_far(run, call, keyboard):
    with pytest.raises(KeyboardInterrupt, match=r"History\.interrupted\(\)") as caught:
        run(call)
    kept, whole = caught.value.history, run(None)
    assert kept is lqmfc.History.interrupted()
    assert (kept.iterations > 0) == (call > 0)
    assert_array_equal(kept.zeta, whole.zeta[: kept.iterations + 1])
    assert_array_equal(kept.steps, whole.steps[: kept.iterations])


@pytest.mark.parametrize("run", [descent, learning])
def test_a_saved_history_comes_back_exactly(run, tmp_path):
    history = run(None)
    history.save(tmp_path / "my run")
    for name, value in vars(lqmfc.History.load(tmp_path / "my run")).items():
        assert_array_equal(value, getattr(history, name), strict=True)
    assert os.listdir(tmp_path) == ["my run"]


def test_format_1_still_opens():
    history = lqmfc.History.load(STORED)
    assert_array_equal(history.theta, np.arange(18).reshape(3, 2, 3) / 7)
    assert_array_equal(history.zeta, -np.arange(18).reshape(3, 2, 3))
    assert (history.steps.tolist(), history.rollouts.tolist()) == ([0.5, 0], [0, 98, 190])


def fail(*_):
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize("links", [True, False])
def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(links, tmp_path, monkeypatch):
    if not links:
        monkeypatch.setattr(os, "link", fail)
    path, first, second = tmp_path / "run.npz", lqmfc.History.load(STORED), descent(None)
    first.save(path)
    with pytest.raises(lqmfc.InputError, match="overwrite=True"):
        second.save(path)
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fail)
        with pytest.raises(lqmfc.InputError, match="No space"):
            second.save(path, overwrite=True)
    assert lqmfc.History.load(path).iterations == 2
    second.save(path, overwrite=True)
    assert lqmfc.History.load(path).iterations == 30
    assert os.listdir(tmp_path) == ["run.npz"]


def test_other_files_are_refused_with_the_cause(tmp_path):
    path, whole = tmp_path / "other.npz", STORED.read_bytes()
    with np.load(STORED) as archive:
        arrays = dict(archive)

    def refused(cause):
        with pytest.raises(lqmfc.InputError, match=cause):
            lqmfc.History.load(path)

    refused("No such file")
    for content in (b"theta: 1", pickle.dumps(arrays)):
        path.write_bytes(content)
        refused("not a history")
    for length in range(0, len(whole), 37):
        path.write_bytes(whole[:length])
        refused("cut short")
    for changed, cause in [
        ({"theta": arrays["theta"]}, "not a history"),
        (arrays | {"lqmfc_history": 2}, "format 2.*Upgrade"),
        (arrays | {"steps": np.ones(5)}, "k steps"),
        (arrays | {"steps": np.array([None, None])}, "damaged"),
    ]:
        np.savez(path, **changed)
        refused(cause)
