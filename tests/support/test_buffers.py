"""Aligned arrays, and the memory that is kept between them."""

import numpy as np
import pytest

from fastflex._support import buffers


@pytest.mark.parametrize("shape", [(), 0, 5, (3, 7), (700, 300), (1024, 1024)])
def test_zeros_are_aligned_and_zero_on_used_memory_too(shape):
    for _ in range(2):
        array = buffers.aligned(shape, np.float32, zero=True)
        assert array.shape == np.empty(shape).shape
        assert array.ctypes.data % 64 == 0 or not array.size
        assert not array.any()
        array[...] = 1
        del array


def test_memory_is_not_reused_while_any_view_of_it_lives():
    views = [buffers.aligned(1 << 18, float)[5:].reshape(-1, 1).T[0, ::2]]
    views.append(memoryview(buffers.aligned(1 << 18, float)))
    for view in views:
        np.asarray(view)[:] = 1
    for _ in range(3):
        buffers.aligned(1 << 18, float).fill(0)
    assert all(np.asarray(view).all() for view in views)


def test_little_is_kept():
    arrays = [buffers.aligned(1 << 20, float) for _ in range(20)]
    del arrays
    assert sum(map(len, buffers.spare)) <= 64 << 20
