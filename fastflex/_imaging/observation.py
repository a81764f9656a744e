"""What both deblurring problems are given: a picture, its blur, and the pixels to ignore."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastflex._imaging.boundary import boundary_of
from fastflex._imaging.convolution import checked_psf
from fastflex._imaging.operators import Blur
from fastflex._imaging.psf_grid import Grid
from fastflex._imaging.pyramid import checked_shape
from fastflex._imaging.separable import Task
from fastflex._kernels.runtime import Call, launch
from fastflex._kernels.solver.vectors import copy_finite
from fastflex._kernels.transforms import margins
from fastflex._problems.composite import Immutable
from fastflex._solver.interface import BlockProblem, Options
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, frozen_copy, real_array, working_dtype
from fastflex._support.limits import allowed_threads, require_memory

# With a mean this many times its contrast, float32 leaves a picture too few digits to iterate on.
_FAINT = 16


class Observation(NamedTuple):
    """Under the `mask`, `image` is a guess from the pixels round about."""

    image: Array
    mask: Array | None
    boundary: str
    guessed: bool  # Whether the user left the boundary to us.

    @property
    def is_circulant(self) -> bool:
        return self.boundary == "periodic" and self.mask is None

    def in_three_axes(self) -> tuple[Array, Array]:
        """The image and the mask for the kernels, to which no mask is one with empty rows."""
        three = (None,) * (3 - self.image.ndim)
        return self.image[three], np.zeros((1, 1, 0), bool) if self.mask is None else self.mask[
            three
        ]

    def subtraction(self, cells: Array, lengths: tuple[int, ...]) -> Task:
        """Plan turning the blur on a grid of three axes into the residual. It gives its squares."""
        sums = np.empty(math.prod(lengths[:2]))
        call = Call(margins.subtract, cells, *self.in_three_axes(), np.array(lengths), sums)

        def task(threads: int) -> float:
            launch(call, len(sums), threads, 3 * cells.nbytes)
            return float(sums.sum())

        return task

    def arguments(self) -> dict[str, Any]:
        return {"observed": self.image, "boundary": self.boundary, "mask": self.mask}

    def identity(self) -> tuple[Any, ...]:
        return () if self.mask is None else ("mask", self.mask)


class Deblurring(Immutable, BlockProblem):
    """A problem about an `Observation`."""

    _seen: Observation

    @property
    def boundary(self) -> str:
        """The one that was given or found: "periodic", "reflect" or "zero"."""
        return self._seen.boundary

    def _with(self, **changes: Any) -> "Deblurring":
        return self._ours()(**{**self._arguments(), **changes})

    def _as_formerly(self) -> "Deblurring":
        return self._with(boundary="periodic") if self._seen.guessed else self

    def _in_working_precision(self, options: Options) -> "Deblurring":
        image = self._seen.image
        if image.dtype == np.float32 and options.automatic and options.accelerate:
            sample = image.ravel()[:: image.size // 1000 | 1].astype(np.float64)
            if abs(sample.mean()) > _FAINT * sample.std():
                return self._with(observed=image.astype(np.float64))
        return self

    def _outside(self, x: Array) -> Array:
        return x.astype(self._seen.image.dtype, copy=False)


def checked_observation(observed: Any, psf: Any, boundary: Any, mask: Any) -> Observation:
    """`psf` may be None, for no blur."""
    masked = np.ma.isMaskedArray(observed)
    given = real_array("observed", observed.data if masked else observed)
    shape = checked_shape("observed", given.shape)
    stated = "periodic" if boundary is None else boundary
    taps = checked_psf(np.ones((1,) * len(shape)) if psf is None else psf, shape, stated)
    dtype = working_dtype(given.dtype)
    require_memory(given.size * dtype.itemsize, "this problem", "use a smaller image")
    image = aligned(shape, dtype)
    finite = copy_finite(np.require(given, dtype, ["C", "A"]), image, allowed_threads())
    image.flags.writeable, seen, hidden = False, image, None
    if masked or mask is not None or not finite:
        hidden = np.isnan(image)
        hidden |= np.ma.getmask(observed)
        hidden |= False if mask is None else _checked_mask(mask, shape)
        if hidden.all():
            raise ValueError("observed holds NaN, or is under the mask, at every pixel")
        known = image * ~hidden if finite else frozen_copy("observed", np.where(hidden, 0, image))
        seen = np.where(hidden, np.nan, image) if boundary is None else image
        image, hidden = _filled(known, ~hidden), hidden if hidden.any() else None
        image.flags.writeable = False
    if boundary is None and isinstance(psf, Grid):
        seen = _flat_fielded(seen, psf)
    chosen = boundary or boundary_of(seen, None if psf is None else taps)
    return Observation(image, hidden, chosen, boundary is None)


def _flat_fielded(image: Array, grid: Grid) -> Array:
    """Without the ripple that a periodic blur leaves where the PSFs of opposite edges meet."""
    flat = Blur(image.shape, Grid(np.abs(grid.psfs))) @ np.ones(image.size, image.dtype)
    return image / np.where(flat > 1e-3 * flat.max(), flat, np.nan).reshape(image.shape)


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> Array:
    given = real_array("mask", mask)
    if given.shape != shape:
        raise ValueError(f"mask has shape {given.shape}, but observed {shape}")
    if given.dtype != bool and not np.isin(given, (0, 1, 255)).all():
        raise ValueError(
            "mask must be true on the pixels to ignore and false elsewhere, not weights"
        )
    return given.astype(bool, copy=False)


def _filled(image: Array, seen: Array) -> Array:
    """The image, which is zero where it is not seen, with those pixels from coarser means."""
    if seen.all():
        return image
    sums, counts = image, seen.view(np.uint8)
    for axis in range(image.ndim):
        even, odd = ((*[slice(None)] * axis, slice(k, None, 2)) for k in (0, 1))
        paired = (*even[:-1], slice(image.shape[axis] // 2))
        halves = sums[even].copy(), counts[even].copy()
        halves[0][paired] += sums[odd]
        halves[1][paired] += counts[odd]
        sums, counts = halves
    means = _filled(sums / np.maximum(counts, 1), counts > 0)
    for axis in reversed(range(image.ndim)):
        means = means.repeat(2, axis)
    filled = means[tuple(map(slice, image.shape))] * ~seen
    return np.add(filled, image, out=filled)
