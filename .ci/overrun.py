"""Make a real kernel read just past the end of an array, which `make sanitize` must catch."""

import sys

import numpy as np

from fastflex._imaging.bands import Bands
from fastflex._kernels.linear import columns
from fastflex._kernels.transforms.kronecker import Product

if sys.argv[1] == "numba":
    # The column has 8 entries, and the vector 7. The read is in a helper that the kernel calls.
    column = (np.ones(8), np.empty(0, np.uint32), np.array([0]), np.array([8]))
    columns.correlate(*column, np.array([0]), np.ones(7), np.zeros(1))
else:
    target = np.zeros((1, 24, 32))
    short = np.lib.stride_tricks.as_strided(np.ones(target.size - 8), target.shape, target.strides)
    axes = Bands.identity(24), Bands.identity(32)
    product = Product({(0, 0): short}, {(0, 0): target}, {}, *axes, False)
    product(0, product.items)
