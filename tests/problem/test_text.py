import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

import lqmfc
from lqmfc.problem.values import read_array, read_count, read_number


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/3", 1 / 3),
        ("5.0D-01", 0.5),
        ("−1 / (2*pi)", -1 / (2 * np.pi)),
        ("-2^2", -4.0),
        ("2×10^-3", 0.002),
        ("np.sqrt(2)/2;", np.sqrt(2) / 2),
        ("eye(2)", np.eye(2)),
        ("0.1*np.eye(2, 3)", 0.1 * np.eye(2, 3)),
        ("ones(2)", np.ones((2, 2))),
        ("np.ones(2)", np.ones(2)),
        ("zeros(3, 1)", np.zeros((3, 1))),
        ("diag([1, 2])", np.diag([1.0, 2])),
        ("diag([1/4^2; 2])", np.diag([1 / 16, 2])),
        ("np.array([[1, 0], [3, 2]]).T", [[1.0, 3], [0, 2]]),
        ("array([1., 2.,\n       3., 4.], dtype=float32)", [1.0, 2, 3, 4]),
        ("[np.float64(0.5), np.float64(-1.0)]", [0.5, -1]),
        ("[0 1]'", [[0.0], [1]]),
        ("[1 -2/4 (1/4)]", [1, -0.5, 0.25]),
        ("((1,), (2,))", [[1.0], [2]]),
        ("[1 2 ...\n 3; 4 5 6];", [[1.0, 2, 3], [4, 5, 6]]),
        ("[1 2 % position\n 3 4]", [[1.0, 2], [3, 4]]),
        ("1 2; 3 4", [[1.0, 2], [3, 4]]),
        ("1\t2\r\n3\t4\r\n", [[1.0, 2], [3, 4]]),
        ("   1.0e+03 *\n\n    0.5000    1.0000\n         0   -2.0000", [[500.0, 1000], [0, -2000]]),
    ],
)
def test_text_as_other_tools_write_it(text, expected):
    assert_array_equal(read_array("B", text), np.array(expected), strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1 - 2]", "Sums are not worked out"),
        ("[1-2]", "needs a matrix"),
        ("[0 1; -k/m 0]", "'k' is not a number"),
        ("[1 2]*[1 2]'", "only be multiplied or divided by a number"),
        ("eye(2)^2", "for numbers only"),
        ("1/0", "finite"),
        ("sqrt(-1)", "finite"),
        ("10^999", "finite"),
        ("5 %", "needs a number"),
        ("1 000", "thousands separator"),
        ("0,5\n1,5", "with a point"),
        ("[1 2\n ...\n 3 4]", "needs a matrix"),
        ("[1 2i]", "needs a matrix"),
        ("open(1)", "The functions are"),
        ("eye(1e6)", "past the limit"),
        ("[" + "eye(1000) " * 1000 + "]", "past the limit"),
        ("(" * 5000, "needs a matrix"),
    ],
    ids=lambda value: value[:20],
)
def test_text_that_is_refused(text, message):
    with pytest.raises(lqmfc.InputError, match=message):
        read_array("B", text)


def test_numbers_and_counts_use_the_same_parser():
    assert read_number("beta", "1/4") == 0.25
    assert read_count("N", "10^6") == read_count("N", "1d6") == 10**6
    with pytest.raises(lqmfc.InputError, match="beta needs a number"):
        read_number("beta", "eye(2)")


@given(arrays(float, (3, 2), elements=st.floats(-1e30, 1e30)))
def test_what_numpy_prints_reads_back(matrix):
    with np.printoptions(floatmode="unique", linewidth=20):
        for text in (repr(matrix), str(matrix)):
            assert_array_equal(read_array("B", text), matrix)


@given(st.lists(st.sampled_from([*"[]()[],; \n'-*/^120", "eye(", "diag(", ".T"]), max_size=12))
def test_any_text_gives_finite_numbers_or_our_error(pieces):
    try:
        array = read_array("B", "".join(pieces))
    except lqmfc.InputError:
        return
    assert np.isfinite(array).all()
