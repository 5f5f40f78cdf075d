import re

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

from lqmfc.companion import plots
from lqmfc.companion.tiles import restacked


@pytest.mark.parametrize("label", ["red", "a legend that is wider than the figure " * 3])
def test_the_tiles_hold_all_the_ink_and_each_panel_once(tmp_path, monkeypatch, label):
    monkeypatch.setattr(plt, "show", lambda: plt.savefig(tmp_path / "a.png", bbox_inches="tight"))
    plt.switch_backend("agg")
    with mpl.rc_context():
        left, right = plots.panels(2, sharey=True)
        left.plot([0, 1], color="#ff0000", label=label)
        left.set(ylabel="shared", title="left")
        right.figure.colorbar(right.scatter([0, 1], [0, 1], c=[0, 1], label="dots"), ax=right)
        plots.show()
    plt.close("all")
    assert right.get_ylabel() == "shared"

    image = plt.imread(tmp_path / "a.png")[..., :3]
    boxes = re.findall(r'class="(\w+)" viewBox="(.*?)"', restacked(tmp_path / "a.png", "a.png"))
    assert [kind for kind, _ in boxes] == ["panels", "panels", "keys", "keys"]
    covered, has_red = np.zeros(image.shape[:2], dtype=int), []
    for _, box in boxes:
        x, y, width, height = map(int, box.split())
        tile = np.s_[max(y, 0) : y + height, max(x, 0) : x + width]
        covered[tile] += 1
        has_red.append((image[tile] == [1, 0, 0]).all(axis=-1).any())
    assert (covered[image.min(axis=-1) < 1] == 1).all()
    assert (image[:, [0, -1]] == 1).all()  # nothing was cut off
    assert has_red == [True, False, True, False]


def test_another_png_is_left_alone(tmp_path):
    plt.imsave(tmp_path / "b.png", np.eye(2))
    assert restacked(tmp_path / "b.png", "b.png") == ""
