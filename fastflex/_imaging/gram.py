"""Products with G = W·AᵀA·Wᵀ, restricted to one scale, at the cost that its size suggests."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.fft

from fastflex._imaging.bands import Band, Bands, each
from fastflex._imaging.convolution import (
    Banded,
    Convolution,
    banded_work,
    filtered,
    fourier_grid,
    fourier_work,
    spectrum,
)
from fastflex._imaging.pyramid import Pyramid, clearing
from fastflex._imaging.separable import Parts, Scratch, Task, chain, separable
from fastflex._support.checks import Array
from fastflex._support.norms import dot


class Gram(ABC):
    """G, for one blur and one wavelet transform."""

    def __init__(self, blur: Convolution, pyramid: Pyramid) -> None:
        self.blur, self.pyramid = blur, pyramid

    def identity(self) -> tuple[object, ...]:
        return self.blur.psf, self.blur.boundary, self.blur.shape, self.pyramid.filters

    @abstractmethod
    def between(self, scale: int, sources: Parts, targets: Parts, scratch: Scratch) -> Task:
        """Plan targets += G·sources, for sub-bands of one scale; it gives ⟨sources, G·sources⟩.

        Scale 0 has one sub-band. The others have their details, and the scale below as an image.
        """

    @abstractmethod
    def work(self, scale: int) -> float:
        """The time of a product at this scale, in multiply-adds."""

    def plan(
        self, blocks: Sequence[int], scale: int, delta: Array, out: Array, scratch: Scratch,
        details_only: bool = False,
    ) -> Task:  # fmt: skip
        """Plan out += G·Δ, where Δ is `delta` on these blocks and zero on the rest.

        All of `scale` is updated, or only its own details.
        """
        pyramid, before, after = self.pyramid, [], []
        coarser = max(scale - 1, 0)
        places = [pyramid.place(block) for block in blocks]
        details = pyramid.details(delta, scale) if places[-1][0] > coarser else {}
        sources = {key: details[key] for level, key in places if level > coarser}
        targets = pyramid.details(out, scale) if scale else {}
        if len(sources) < len(blocks):
            low = sources[pyramid.low] = pyramid.lowpass(delta, coarser, scratch, "source")
            if coarser:
                before.append(pyramid.synthesis(coarser, delta, low, scratch, places))
        if not details_only:
            low = targets[pyramid.low] = pyramid.lowpass(out, coarser, scratch, "target")
            if coarser:
                before.append(clearing(low))
                after.append(pyramid.analysis(coarser, low, out, scratch, add=True))
        return chain([*before, self.between(scale, sources, targets, scratch), *after])


class BandedGram(Gram):
    """Each block of G is a sum of Kronecker products of small bands, such as R·AᵀA·Rᵀ."""

    def __init__(self, blur: Banded, pyramid: Pyramid) -> None:
        super().__init__(blur, pyramid)
        #: The bands by scale, term and axis.
        self.axes: list[list[list[Bands]]] = []
        pairs = [list(zip(*two, strict=True)) for two in itertools.product(blur.bands, repeat=2)]
        terms, filters = each(lambda pair: pair[0].transposed() @ pair[1], pairs), pyramid.filters

        def halves(band: Band) -> Bands:
            return Bands([[band.halved(p, q) for q in filters] for p in filters])

        for _ in range(pyramid.levels):
            self.axes.insert(0, each(halves, terms))
            terms = each(lambda axis: axis.grid[0][0], self.axes[0])
        self.axes.insert(0, each(lambda band: Bands([[band]]), terms))

    def between(self, scale: int, sources: Parts, targets: Parts, scratch: Scratch) -> Task:
        against = {key: part for key, part in sources.items() if key in targets}
        return chain([
            separable(axes, sources, targets, scratch, add=True, against=against)
            for axes in self.axes[scale]
        ])  # fmt: skip

    def work(self, scale: int) -> float:
        widths = [[axis.width * len(axis.grid) for axis in term] for term in self.axes[scale]]
        return self.pyramid.sizes[scale] * sum(map(banded_work, widths))


class _ImageGram(Gram):
    """G as synthesis, a product on the scale's image, and analysis."""

    @abstractmethod
    def on_image(self, scale: int, source: Array, target: Array, scratch: Scratch) -> Task:
        """Plan target = G·source, for images at one scale."""

    def between(self, scale: int, sources: Parts, targets: Parts, scratch: Scratch) -> Task:
        pyramid, dtype = self.pyramid, next(iter(sources.values())).dtype
        model = np.broadcast_to(dtype.type(0), pyramid.shapes[scale])
        image = scratch.like("image", model) if scale else sources[pyramid.low]
        product = scratch.like("product", model)

        def finish(threads: int) -> float:
            if not scale:
                np.add(targets[pyramid.low], product, out=targets[pyramid.low])
            return dot(image.ravel(), product.ravel())

        tasks = [self.on_image(scale, image, product, scratch), finish]
        if scale:
            tasks.insert(0, pyramid.merge(sources, image, scratch))
            tasks.append(pyramid.split(product, targets, scratch, add=True))
        return chain(tasks)


class CirculantGram(_ImageGram):
    """At every scale G is a periodic convolution, with the kernel above filtered and decimated."""

    @cached_property
    def gains(self) -> list[Array]:
        """The Fourier multiplier of each scale."""
        pyramid, psf = self.pyramid, self.blur.psf
        grid = [2 * n - 1 for n in psf.shape]
        power = np.abs(scipy.fft.rfftn(psf, grid)) ** 2
        kernel, gains = scipy.fft.fftshift(scipy.fft.irfftn(power, grid)), []
        echo = np.correlate(pyramid.filters[0], pyramid.filters[0], "full")
        for shape in reversed(pyramid.shapes):
            gains.append(spectrum(kernel, [n // 2 for n in kernel.shape], shape).real.copy())
            for axis in range(kernel.ndim):
                kernel = np.apply_along_axis(np.convolve, axis, kernel, echo)
                length = kernel.shape[axis]
                kernel = kernel.take(range(length // 2 % 2, length, 2), axis)
        return gains[::-1]

    def on_image(self, scale: int, source: Array, target: Array, scratch: Scratch) -> Task:
        gain = self.gains[scale].astype(source.dtype, copy=False)

        def task(threads: int) -> float:
            target[...] = filtered(source, gain, source.shape, threads)
            return 0.0

        return task

    def work(self, scale: int) -> float:
        return fourier_work(self.pyramid.shapes[scale])


class FullSizeGram(_ImageGram):
    """With any other boundary, a PSF of high rank can only be applied at full size."""

    def on_image(self, scale: int, source: Array, target: Array, scratch: Scratch) -> Task:
        pyramid = self.pyramid
        if scale == pyramid.levels:
            blurred = scratch.like("blurred", source)
            forward = self.blur.plan(source, blurred, scratch)
            return chain([forward, self.blur.plan(blurred, target, scratch, adjoint=True)])
        model = np.broadcast_to(source.dtype.type(0), pyramid.shapes[scale + 1])
        image, product = scratch.like("image", model), scratch.like("product", model)
        return chain([
            pyramid.merge({pyramid.low: source}, image, scratch),
            self.on_image(scale + 1, image, product, scratch),
            pyramid.split(product, {pyramid.low: target}, scratch, add=False),
        ])  # fmt: skip

    def work(self, scale: int) -> float:
        blur = self.blur
        return 2 * fourier_work(fourier_grid(blur.psf.shape, blur.shape, blur.boundary))


def gram_for(blur: Convolution, pyramid: Pyramid) -> Gram:
    if isinstance(blur, Banded):
        return BandedGram(blur, pyramid)
    return (CirculantGram if blur.circulant else FullSizeGram)(blur, pyramid)
