"""Products with G = W·AᵀA·Wᵀ, restricted to one scale, at the cost that its size suggests."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.ndimage

from fastflex._imaging.bands import Band, Bands, each
from fastflex._imaging.convolution import Banded, Convolution, Fourier, banded_work, fourier_work
from fastflex._imaging.fourier import backward
from fastflex._imaging.grid import Transfer, power_spectrum
from fastflex._imaging.margins import fourier_grid
from fastflex._imaging.pyramid import Pyramid, clearing
from fastflex._imaging.separable import Parts, Scratch, Task, chain, separable
from fastflex._support.checks import Array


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


class _GridGram(Gram):
    """G as synthesis, a product in place on the scale's image, and analysis."""

    @abstractmethod
    def on_image(self, scale: int, dtype: np.dtype, scratch: Scratch) -> tuple[Array, Task]:
        """Room for an image u at one scale, and the task u ← Gu, which gives ⟨u, Gu⟩."""

    def between(self, scale: int, sources: Parts, targets: Parts, scratch: Scratch) -> Task:
        pyramid = self.pyramid
        image, product = self.on_image(scale, next(iter(sources.values())).dtype, scratch)
        if scale:
            merge = pyramid.merge(sources, image, scratch)
            return chain([merge, product, pyramid.split(image, targets, scratch, add=True)])

        def task(threads: int) -> float:
            image[...] = sources[pyramid.low]
            curvature = product(threads)
            np.add(targets[pyramid.low], image, out=targets[pyramid.low])
            return curvature

        return task


class CirculantGram(_GridGram):
    """At every scale G is a periodic convolution, with the kernel above filtered and decimated."""

    def __init__(self, blur: Convolution, pyramid: Pyramid) -> None:
        super().__init__(blur, pyramid)
        self._gains: dict[tuple[int, np.dtype], Transfer] = {}

    @cached_property
    def kernels(self) -> list[Array]:
        """The kernel of each scale, centred."""
        psf, lowpass = self.blur.psf, self.pyramid.filters[0]
        shape = tuple(2 * n - 1 for n in psf.shape)
        kernels = [np.fft.fftshift(backward(power_spectrum(psf, shape) + 0j, shape, 1))]
        echo = np.correlate(lowpass, lowpass, "full")
        for _ in range(self.pyramid.levels):
            kernel = np.pad(kernels[0], len(echo) // 2)
            for axis, length in enumerate(kernel.shape):
                kernel = scipy.ndimage.convolve1d(kernel, echo, axis, mode="constant")
                kernel = kernel.take(range(length // 2 % 2, length, 2), axis)
            kernels.insert(0, kernel)
        return kernels

    def on_image(self, scale: int, dtype: np.dtype, scratch: Scratch) -> tuple[Array, Task]:
        grid = scratch.grid(self.pyramid.shapes[scale], dtype, self.pyramid.shapes[scale])
        if (scale, dtype) not in self._gains:
            self._gains[scale, dtype] = grid.transfer(self.kernels[scale], 1)
        job = grid.columns("multiply", self._gains[scale, dtype])
        return grid.image, lambda threads: grid.filter(job, threads)[0]

    def work(self, scale: int) -> float:
        return fourier_work(self.pyramid.shapes[scale])


class FullSizeGram(_GridGram):
    """With any other boundary, a PSF of high rank can only be applied at full size."""

    blur: Fourier

    def on_image(self, scale: int, dtype: np.dtype, scratch: Scratch) -> tuple[Array, Task]:
        pyramid = self.pyramid
        if scale == pyramid.levels:
            grid = self.blur.grid(dtype, scratch)
            there, back = (self.blur.in_place(grid, adjoint) for adjoint in (False, True))
            return grid.view(pyramid.extended), lambda threads: (there(threads), back(threads))[1]
        finer, product = self.on_image(scale + 1, dtype, scratch)
        image = scratch.like("image", np.broadcast_to(dtype.type(0), pyramid.shapes[scale]))
        return image, chain([
            pyramid.merge({pyramid.low: image}, finer, scratch),
            product,
            pyramid.split(finer, {pyramid.low: image}, scratch, add=False),
        ])  # fmt: skip

    def work(self, scale: int) -> float:
        blur = self.blur
        return 2 * fourier_work(fourier_grid(blur.psf.shape, blur.shape, blur.boundary))


def gram_for(blur: Convolution, pyramid: Pyramid) -> Gram:
    if isinstance(blur, Banded):
        return BandedGram(blur, pyramid)
    return (CirculantGram if blur.circulant else FullSizeGram)(blur, pyramid)
