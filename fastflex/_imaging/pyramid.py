"""The orthogonal wavelet transform with periodisation, and the layout of its coefficients.

Scale k is the span of the approximation and the first k levels of details. Its coefficients are a
prefix of x, and as an image it has 2^k times the approximation's size along each axis.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pywt

from fastflex._imaging.bands import Band, Bands
from fastflex._imaging.separable import Parts, Scratch, Task, chain, separable
from fastflex._kernels import haar
from fastflex._kernels.runtime import Call, launch
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, integer

_NAMES = frozenset(pywt.wavelist(kind="discrete"))


def checked_shape(name: str, shape: Any) -> tuple[int, ...]:
    """The shape of an image, which has one to three axes."""
    given = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if not 1 <= len(given) <= 3:
        raise ValueError(f"{name} must have one to three axes, but its shape is {given}")
    return tuple(integer(f"each length in {name}", n, 1) for n in given)


def _filters(wavelet: Any) -> Array:
    if isinstance(wavelet, str):
        if wavelet.lower() not in _NAMES:
            raise ValueError(
                f"wavelet {wavelet!r} is not a discrete wavelet of PyWavelets; "
                "use an orthogonal one, such as 'haar', 'db4', 'sym8' or 'coif2'"
            )
        wavelet = pywt.Wavelet(wavelet)
    if not isinstance(wavelet, pywt.Wavelet):
        raise TypeError(
            f"wavelet must be a name such as 'haar', or a pywt.Wavelet, not {wavelet!r}"
        )
    filters = np.array([wavelet.dec_lo[::-1], wavelet.dec_hi[::-1]])
    if not (wavelet.orthogonal or np.allclose(filters, [wavelet.rec_lo, wavelet.rec_hi])):
        raise ValueError(
            f"wavelet {wavelet.name!r} is not orthogonal; use one such as 'haar', 'db4' or 'sym8'"
        )
    return filters


_HAAR = _filters("haar")


def _phase(taps: Array, phase: int, size: int) -> Band:
    """The part of a decimating filter that reads the even, or the odd, pixels."""
    start = 1 - len(taps) // 2
    first = (phase - start) % 2
    return Band(taps[None, first::2], (start + first - phase) // 2, size)


class Pyramid:
    """The transform of images of `shape`, which are `extended` until each axis divides."""

    def __init__(
        self, shape: tuple[int, ...], wavelet: Any, levels: Any,
        extended: tuple[int, ...] | None = None,
    ) -> None:  # fmt: skip
        self.shape, self.filters, self.levels = (
            shape,
            _filters(wavelet),
            integer("levels", levels, 1),
        )
        if self.levels > max(max(shape).bit_length(), 6):
            raise ValueError(
                f"levels is {levels}, but an image of shape {shape} is down to one coefficient "
                f"after {max(1, (max(shape) - 1).bit_length())}"
            )
        unit = 2**self.levels
        self.extended = extended or tuple(-(-n // unit) * unit for n in shape)
        self.crop = tuple(slice(n) for n in shape)
        self.keys = list(itertools.product((0, 1), repeat=len(shape)))
        self.low = self.keys[0]
        self.shapes = [
            tuple(n >> (self.levels - k) for n in self.extended) for k in range(self.levels + 1)
        ]
        self.sizes = [math.prod(scale) for scale in self.shapes]
        self.size, details = self.sizes[-1], len(self.keys) - 1
        self.edges = np.cumsum([0, self.sizes[0], *np.repeat(self.sizes[:-1], details)])
        self.hierarchy = [[0]] + [
            list(range(1 + k * details, 1 + (k + 1) * details)) for k in range(self.levels)
        ]
        self.is_haar = len(shape) == 2 and np.array_equal(self.filters, _HAAR)

    def place(self, block: int) -> tuple[int, tuple[int, ...]]:
        """A block's level and key."""
        level, rest = divmod(block - 1, len(self.keys) - 1)
        return (level + 1, self.keys[rest + 1]) if block else (0, self.low)

    @cached_property
    def gain(self) -> float:
        """A bound on ‖W‖². It is 1, but for filters such as dmey that are not quite orthogonal."""
        if self.is_haar:
            return 1.0
        power = np.abs(np.fft.fft(self.filters[0], 4096)) ** 2
        gain = float((power[:2048] + power[2048:]).max() / 2)
        return gain ** (self.levels * len(self.shape)) if gain > 1 + 1e-9 else 1.0

    def details(self, x: Array, level: int) -> dict[tuple[int, ...], Array]:
        """Views of one level's detail bands in `x`."""
        bands = x[self.sizes[level - 1] : self.sizes[level]].reshape(-1, *self.shapes[level - 1])
        return dict(zip(self.keys[1:], bands, strict=True))

    def lowpass(self, x: Array, scale: int, scratch: Scratch, name: str) -> Array:
        """Room for x's image at a scale: at scale 0 the approximation itself, and else scratch."""
        view = x[: self.sizes[scale]].reshape(self.shapes[scale])
        return scratch.like(name, view) if scale else view

    @cached_property
    def _analysis(self) -> list[list[Bands]]:
        return [
            [Bands([[_phase(f, r, n) for r in (0, 1)] for f in self.filters]) for n in scale]
            for scale in self.shapes[:-1]
        ]

    @cached_property
    def _synthesis(self) -> list[list[Bands]]:
        return [[axis.transposed() for axis in level] for level in self._analysis]

    def _phases(self, image: Array) -> Parts:
        return {key: image[tuple(slice(r, None, 2) for r in key)] for key in self.keys}

    def _haar(self, kernel: Any, image: Array, bands: Sequence[Array], *more: bool) -> Task:
        call = Call(kernel, image, *bands, *more)

        def task(threads: int) -> float:
            launch(call, len(image) // 2, threads, 3 * image.nbytes)
            return 0.0

        return task

    def split(self, level: int, image: Array, bands: Parts, scratch: Scratch, add: bool) -> Task:
        """Plan one level of analysis: from the image at scale `level` to these bands."""
        if self.is_haar and len(bands) == 4:
            fixed = image.view()
            fixed.flags.writeable = False  # One compiled version serves all images.
            return self._haar(haar.analyse, fixed, [bands[key] for key in self.keys], add)
        return separable(self._analysis[level - 1], self._phases(image), bands, scratch, add=add)

    def merge(self, level: int, bands: Parts, image: Array, scratch: Scratch) -> Task:
        """Plan one level of synthesis. Bands that are left out count as zero."""
        if self.is_haar and len(bands) == 4:
            return self._haar(haar.synthesise, image, [bands[key] for key in self.keys])
        return separable(self._synthesis[level - 1], bands, self._phases(image), scratch)

    def analysis(
        self, scale: int, image: Array, x: Array, scratch: Scratch, add: bool = False
    ) -> Task:
        """Plan x (+)= the coefficients of an image at `scale`, which is at least 1."""
        tasks = []
        for level in range(scale, 0, -1):
            low = self.lowpass(x, level - 1, scratch, "analysis")
            if add and level > 1:
                tasks.append(clearing(low))
            bands = {self.low: low, **self.details(x, level)}
            tasks.append(self.split(level, image, bands, scratch, add))
            image = low
        return chain(tasks)

    def synthesis(
        self, scale: int, x: Array, image: Array, scratch: Scratch,
        only: Sequence[tuple[int, tuple[int, ...]]] = (),
    ) -> Task:  # fmt: skip
        """Plan the image at `scale`, which is at least 1, of the coefficients that lead `x`.

        `only` may list, in order, the places of the blocks to use. The rest count as zero.
        """
        tasks, coarsest = [], only[0][0] if only else 0
        for level in range(scale, max(coarsest - 1, 0), -1):
            low = self.lowpass(x, level - 1, scratch, "synthesis")
            bands = {self.low: low} if coarsest < level else {}
            for key, band in self.details(x, level).items():
                if not only or (level, key) in only:
                    bands[key] = band
            tasks.append(self.merge(level, bands, image, scratch))
            image = low
        return chain(tasks[::-1])

    def coefficients(self, image: Array, mode: Any, threads: int) -> Array:
        """The coefficients of a C-ordered image, which is extended as by `numpy.pad`."""
        if self.extended != self.shape:
            margins = [(0, e - n) for e, n in zip(self.extended, self.shape, strict=True)]
            image = np.pad(image, margins, mode)
        x = aligned(self.size, image.dtype)
        self.analysis(self.levels, image, x, Scratch())(threads)
        return x

    def image(self, x: Array, threads: int) -> Array:
        """The cropped image of the coefficients `x`."""
        image = aligned(self.extended, x.dtype)
        self.synthesis(self.levels, x, image, Scratch())(threads)
        return np.ascontiguousarray(image[self.crop])


def clearing(array: Array) -> Task:
    """Plan setting `array` to zero."""

    def task(threads: int) -> float:
        array.fill(0)
        return 0.0

    return task
