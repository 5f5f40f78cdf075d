"""The kernel's own sampler and allocator, beside NumPy's."""

import numba
import numpy as np
import pytest

from lqmfc.simulation.kernel import fill_gamma
from lqmfc.simulation.lanes import LANES, blank


@numba.njit
def gammas(rng, shape, count):
    out = np.empty(count)
    fill_gamma(rng, shape, out)
    return out


@pytest.mark.parametrize("shape", [0.5, 1.0, 1.5, 3.0, 48.5, 5e5])
def test_gamma_variates_are_numpys_draw_for_draw(shape):
    """One candidate judged otherwise would shift all that follow."""
    ours = gammas(np.random.default_rng(0), shape, 200_000)
    theirs = np.random.default_rng(0).standard_gamma(shape, 200_000)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_work_arrays_are_zero_and_start_on_a_cache_line():
    make = numba.njit(lambda rows: blank((rows, 3, LANES)))
    for rows in range(1, 9):
        array = make(rows)
        np.testing.assert_array_equal(array, np.zeros((rows, 3, LANES)))
        assert array.flags.c_contiguous
        assert array.ctypes.data % 64 == 0
        array += 1  # the next one may reuse this memory
