import threading

import nbformat
import numpy as np
import pytest

import lqmfc
from lqmfc.companion.running import crew, execution, kernels, workload
from lqmfc.companion.running.contents import chapters, find_chapter
from lqmfc.companion.running.execution import ChapterError, execute, execute_all
from tests.plants import PLANTS


@pytest.fixture
def new_template(monkeypatch):
    """Start kernels in this test's environment."""
    monkeypatch.setattr(kernels._Template, "process", None)


@pytest.mark.parametrize("forking", {kernels.FORKING, False})
def test_the_users_settings_do_not_reach_a_kernel(
    tmp_path, monkeypatch, small_chapter, new_template, forking
):
    profile = tmp_path / "profile_default"
    (profile / "startup").mkdir(parents=True)
    (profile / "ipython_config.py").write_text("c.InteractiveShell.ast_node_interactivity = 'all'")
    (profile / "startup/mine.py").write_text("mine = 1")
    (tmp_path / "matplotlibrc").write_text("text.usetex: True")
    for name in ("IPYTHONDIR", "MPLCONFIGDIR", "MATPLOTLIBRC"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("PYTHONSTARTUP", str(profile / "startup/mine.py"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(kernels, "FORKING", forking)
    code = """
import matplotlib.pyplot as plt
assert "mine" not in globals() and not plt.rcParams["text.usetex"]
plt.plot([0, 1])
plt.show()
"""
    (output,) = execute(small_chapter(code), {}).cells[-1].outputs
    assert "image/png" in output.data


def test_a_kernel_that_dies_leaves_its_notebook_so_far(small_chapter):
    with pytest.raises(ChapterError, match="The kernel of small stopped") as caught:
        execute(small_chapter("import os; os._exit(1)"), {})
    assert nbformat.reads(caught.value.partial.text, 4).cells[-2].outputs


def test_an_idle_core_goes_to_a_running_cell_and_changes_no_number(
    tmp_path, monkeypatch, small_chapter, new_template, wait_for
):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    monkeypatch.setattr(crew, "cores", lambda: 2)
    code = f"""
import numba, time
def costs():
    return study.simulator(engine="statistics").sample_costs(study.start, 500, 0)
alone = costs()
assert numba.get_num_threads() == 1
open({str(tmp_path / "begun")!r}, "w").close()
deadline = time.monotonic() + 60
while numba.get_num_threads() == 1:
    assert time.monotonic() < deadline
    time.sleep(0.01)
assert (costs() == alone).all()
"""
    jobs = {
        "long": lambda: execute(small_chapter(code), {}),
        "short": lambda: wait_for((tmp_path / "begun").exists),
    }
    with crew.as_they_finish(jobs) as finished:
        assert [key for key, future in finished if not future.exception()] == ["short", "long"]


def test_one_core_compiles_while_the_other_takes_what_does_not_simulate(monkeypatch, small_chapter):
    order, compiling, light_done = [], threading.Event(), threading.Event()

    def fake(chapter, parameters):
        if chapter.name == "compile":
            compiling.set()
            light_done.wait(60)
        compiling.wait(60)
        order.append(chapter.name)
        light_done.set()

    for module in (crew, execution):
        monkeypatch.setattr(module, "cores", lambda: 2)
    monkeypatch.setattr(execution, "execute", fake)
    book = [small_chapter("study.simulator()", name) for name in ("dear", "less")]
    execute_all({chapter: {} for chapter in [*book, small_chapter("", "light")]}, print)
    assert order[0] == "light"
    assert sorted(order) == ["compile", "dear", "less", "light"]


def test_every_plant_is_accepted_and_a_light_chapter_takes_a_large_model():
    for plant in PLANTS.values():
        workload.require_size(lqmfc.load_scenario(plant).model, chapters())
    large = lqmfc.Model(B=-np.eye(55), D=np.ones((55, 2)), Q=1, R=1, beta=1)
    workload.require_size(large, [find_chapter("exact-solution")])


def test_the_work_grows_with_a_knob_and_the_dearest_go_first():
    paper, chapter = lqmfc.load_scenario(), find_chapter("exact-solution")
    many = {"repeats": 1000 * chapter.defaults["repeats"]}
    assert workload.seconds(chapter, paper, many) == 1000 * workload.seconds(chapter, paper, {})
    work = workload.dearest_first(chapters(), paper, {})
    assert list(work.values()) == sorted(work.values(), reverse=True)
    assert set(workload.SECONDS) <= {chapter.name for chapter in chapters()}
    assert "10 minutes" in workload.expected([600, 10], cores=2)  # one job cannot be shared
