"""Colours as components that vary apart: brightness first, and then the tints."""

from collections.abc import Sequence

import numpy as np

from fastflex._support.checks import Array

# Differences this far apart are mostly the scene's, not the noise's.
_APART = 4


def principal_colours(tiles: Sequence[Array]) -> Array:
    """The orthonormal rows along which local contrast is uncorrelated, strongest first.

    The tiles have their channels on the first axis.
    """
    count = len(tiles[0])
    covariance = np.zeros((count, count))
    for tile in tiles:
        sample = tile[(slice(None), *[slice(None, None, _APART)] * (tile.ndim - 1))]
        for axis in range(1, tile.ndim):
            steps = np.diff(sample, axis=axis).reshape(count, -1).astype(np.float64)
            # Each step counts by its size, not its square, so that no lamp decides alone.
            steps /= np.sqrt(np.linalg.norm(steps, axis=0) + 1e-12)
            covariance += np.einsum("in,jn->ij", steps, steps)
    basis = np.linalg.eigh(covariance)[1].T[::-1]
    return basis * np.where(basis.sum(axis=1, keepdims=True) < 0, -1, 1)


def mixed(matrix: Array, channels: Array) -> Array:
    """The matrix applied along the first axis. One channel is returned as it is."""
    if len(channels) == 1:
        return channels
    return np.einsum("ij,j...->i...", matrix.astype(channels.dtype), channels)
