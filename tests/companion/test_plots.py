import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest

from lqmfc.companion import plots


def labels(limits, ticks=None):
    """Return the place and the text of each label in view on a finished logarithmic axis."""
    plt.switch_backend("agg")
    with mpl.rc_context():
        axes = plots.panels()
        axes.set(yscale="log", ylim=limits)
        if ticks:
            axes.set_yticks(ticks, map(str, ticks))
        plots.finish(1)
        axes.figure.draw_without_rendering()
        found = [(t.get_position()[1], t.get_text()) for t in axes.get_yticklabels(which="both")]
    plt.close("all")
    return [(y, text) for y, text in found if text and limits[0] <= y <= limits[1]]


@pytest.mark.parametrize("limits", [(0.4721, 0.4729), (0.14, 0.69), (0.35, 1.9), (0.15, 8)])
def test_a_short_logarithmic_axis_has_a_few_plain_and_true_labels(limits):
    found = labels(limits)
    assert 2 <= len(found) <= 6
    assert [float(text) for _, text in found] == pytest.approx([y for y, _ in found])


def test_a_long_axis_keeps_its_powers_and_chosen_ticks_stay():
    assert [y for y, _ in labels((0.05, 20))] == pytest.approx([0.1, 1, 10])
    assert labels((2, 9), ticks=[3, 7]) == [(3, "3"), (7, "7")]
