"""The orthogonal wavelet transform with periodisation, and the layout of its coefficients.

Scale k is the span of the approximation and the first k levels of details. Its coefficients are a
prefix of x, and as an image it has 2^k times the approximation's size along each axis.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pywt

from fastflex._imaging.separable import Parts, Scratch, Task, chain
from fastflex._kernels.runtime import launch
from fastflex._kernels.transforms.wavelets import Pass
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


@lru_cache(maxsize=32)
def _gains(lowpass: bytes) -> tuple[float, float]:
    """The least and the most by which one pass along one axis multiplies a squared norm."""
    power = np.abs(np.fft.fft(np.frombuffer(lowpass), 4096)) ** 2
    gains = (power[:2048] + power[2048:]) / 2
    return float(gains.min()), float(gains.max())


_HAAR = _filters("haar").tobytes()


@lru_cache(maxsize=32)
def _taps(filters: bytes, inverse: bool, dtype: np.dtype) -> Array:
    """The taps of a `Pass`."""
    pair = np.frombuffer(filters).reshape(2, -1)
    return (pair.reshape(2, -1, 2).T.reshape(2, -1) if inverse else pair).astype(dtype, order="C")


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
        self.edges = np.array(
            [0, *(n * k for n in self.sizes[:-1] for k in range(1, details + 1)), self.size]
        )
        self.hierarchy = [[0]] + [
            list(range(1 + k * details, 1 + (k + 1) * details)) for k in range(self.levels)
        ]

    def place(self, block: int) -> tuple[int, tuple[int, ...]]:
        """A block's level and key."""
        level, rest = divmod(block - 1, len(self.keys) - 1)
        return (level + 1, self.keys[rest + 1]) if block else (0, self.low)

    @cached_property
    def gain(self) -> float:
        """A bound on ‖W‖². It is 1, but for filters such as dmey that are not quite orthogonal."""
        gain = _gains(self.filters[0].tobytes())[1]
        return gain ** (self.levels * len(self.shape)) if gain > 1 + 1e-9 else 1.0

    @cached_property
    def defect(self) -> float:
        """How far one pass is from orthogonal. Some filters are stored with few digits."""
        return max(abs(gain - 1) for gain in _gains(self.filters[0].tobytes()))

    def details(self, x: Array, level: int) -> dict[tuple[int, ...], Array]:
        """Views of one level's detail bands in `x`."""
        bands = x[self.sizes[level - 1] : self.sizes[level]].reshape(-1, *self.shapes[level - 1])
        return dict(zip(self.keys[1:], bands, strict=True))

    def lowpass(self, x: Array, scale: int, scratch: Scratch, name: str) -> Array:
        """Room for x's image at a scale: at scale 0 the approximation itself, and else scratch."""
        view = x[: self.sizes[scale]].reshape(self.shapes[scale])
        return scratch.like(name, view) if scale else view

    def _pass(self, image: Array, bands: Parts, inverse: bool, add: bool = False) -> Task:
        """Plan a level on the last two axes, or on those of them where the bands are shorter."""
        taps = _taps(filters := self.filters.tobytes(), inverse, image.dtype)
        job = Pass(image, bands, taps, filters == _HAAR, inverse, add)
        work = (5 if filters == _HAAR else 4 * taps.shape[1]) * image.nbytes / 4

        def task(threads: int) -> float:
            launch(job, job.items, threads, work)
            return 0.0

        return task

    def _level(
        self, image: Array, bands: Parts, scratch: Scratch, inverse: bool, add: bool = False
    ) -> Task:
        if image.ndim == 1:
            bands = {(0, *key): band for key, band in bands.items()}
        if image.ndim < 3:
            return self._pass(image, bands, inverse, add)
        # A volume's planes are transformed first, and then each of their bands along its depth.
        model = image[:, ::2, ::2]
        middle = {key[1:]: scratch.like(key[1:], model) for key in bands}
        tasks = [self._pass(image, middle, inverse)]
        for plane, stack in middle.items():
            halves: Parts = {
                (k[0], 0): band.swapaxes(0, 1) for k, band in bands.items() if k[1:] == plane
            }
            tasks.append(self._pass(stack.swapaxes(0, 1), halves, inverse, add))
        return chain(tasks[::-1] if inverse else tasks)

    def split(self, image: Array, bands: Parts, scratch: Scratch, add: bool) -> Task:
        """Plan one level of analysis, from an image to these of its bands."""
        return self._level(image, bands, scratch, False, add)

    def merge(self, bands: Parts, image: Array, scratch: Scratch) -> Task:
        """Plan one level of synthesis. Bands that are left out count as zero."""
        return self._level(image, bands, scratch, True)

    def analysis(
        self, scale: int, image: Array, x: Array, scratch: Scratch, add: bool = False
    ) -> Task:
        """Plan x (+)= the coefficients of an image at `scale`. To add, that is at least 1."""
        tasks = [] if scale else [copying(image, self.lowpass(x, 0, scratch, ""))]
        for level in range(scale, 0, -1):
            low = self.lowpass(x, level - 1, scratch, "between")
            if add and level > 1:
                tasks.append(clearing(low))
            bands = {self.low: low, **self.details(x, level)}
            tasks.append(self.split(image, bands, scratch, add))
            image = low
        return chain(tasks)

    def synthesis(
        self, scale: int, x: Array, image: Array, scratch: Scratch,
        only: Sequence[tuple[int, tuple[int, ...]]] = (),
    ) -> Task:  # fmt: skip
        """Plan the image at `scale` of the coefficients that lead `x`.

        `only` may list, in order, the places of the blocks to use. The rest count as zero.
        """
        tasks = [] if scale else [copying(self.lowpass(x, 0, scratch, ""), image)]
        coarsest = only[0][0] if only else 0
        for level in range(scale, max(coarsest - 1, 0), -1):
            low = self.lowpass(x, level - 1, scratch, "between")
            bands = {self.low: low} if coarsest < level else {}
            for key, band in self.details(x, level).items():
                if not only or (level, key) in only:
                    bands[key] = band
            tasks.append(self.merge(bands, image, scratch))
            image = low
        return chain(tasks[::-1])

    def coefficients(self, image: Array, mode: Any, threads: int) -> Array:
        """The coefficients of a C-ordered image, which is extended as by `numpy.pad`."""
        if image.dtype.kind == "c":
            return _by_parts(lambda part: self.coefficients(part, mode, threads), image)
        if self.extended != self.shape:
            margins = [(0, e - n) for e, n in zip(self.extended, self.shape, strict=True)]
            image = np.pad(image, margins, mode)
        x = aligned(self.size, image.dtype)
        self.analysis(self.levels, image, x, Scratch())(threads)
        return x

    def image(self, x: Array, threads: int) -> Array:
        """The cropped image of the coefficients `x`."""
        if x.dtype.kind == "c":
            return _by_parts(lambda part: self.image(part, threads), x)
        image = aligned(self.extended, x.dtype)
        self.synthesis(self.levels, x, image, Scratch())(threads)
        return np.ascontiguousarray(image[self.crop])


def _by_parts(function: Callable[[Array], Array], given: Array) -> Array:
    real, imaginary = (function(part.copy()) for part in (given.real, given.imag))
    out = np.empty(real.shape, given.dtype)
    out.real, out.imag = real, imaginary
    return out


def pyramid_for(shape: tuple[int, ...], wavelet: Any, levels: Any) -> Pyramid:
    """The same `Pyramid` as lately, if the wavelet is given by name."""
    named = type(wavelet) is str and type(levels) is int
    return (_recent_pyramids if named else Pyramid)(shape, wavelet, levels)


_recent_pyramids = lru_cache(maxsize=16)(Pyramid)


def copying(source: Array, target: Array) -> Task:
    """Plan a copy."""

    def task(threads: int) -> float:
        target[...] = source
        return 0.0

    return task


def clearing(array: Array) -> Task:
    """Plan setting `array` to zero."""

    def task(threads: int) -> float:
        array.fill(0)
        return 0.0

    return task
