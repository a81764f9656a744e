"""Products with G = W·AᵀA·Wᵀ, restricted to one scale, at the cost that its size suggests."""

import itertools
import math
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
    """G, for one operator and one wavelet transform."""

    #: How many real numbers a coefficient has.
    parts = 1

    def __init__(self, pyramid: Pyramid) -> None:
        self.pyramid = pyramid

    @abstractmethod
    def norm(self) -> float | None:
        """‖A‖² or a little more, if there is a quicker way to it than products with G."""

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

    def __init__(
        self, terms: list[list[Band]], pyramid: Pyramid, blur: Convolution | None = None
    ) -> None:
        """AᵀA is the sum of the `terms`, with a band for each axis. Only a `blur` has many."""
        super().__init__(pyramid)
        #: The bands by scale, term and axis.
        self.axes: list[list[list[Bands]]] = []
        self.first, self.blur, filters = terms[0], blur, pyramid.filters

        def halves(band: Band) -> Bands:
            return Bands([[band.halved(p, q) for q in filters] for p in filters])

        for _ in range(pyramid.levels):
            self.axes.insert(0, each(halves, terms))
            terms = each(lambda axis: axis.grid[0][0], self.axes[0])
        self.axes.insert(0, each(lambda band: Bands([[band]]), terms))

    def norm(self) -> float | None:
        return self.blur.norm() if self.blur else math.prod(band.norm() for band in self.first)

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

    def __init__(self, blur: Convolution, pyramid: Pyramid) -> None:
        super().__init__(pyramid)
        self.blur = blur

    def norm(self) -> float | None:
        return self.blur.norm()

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
        self._gains: dict[tuple[object, ...], Transfer] = {}

    @cached_property
    def kernels(self) -> list[Array]:
        """The kernel of each scale, centred."""
        psf = self.blur.psf
        shape = tuple(2 * n - 1 for n in psf.shape)
        kernels = [np.fft.fftshift(backward(power_spectrum(psf, shape) + 0j, shape, 1))]
        for _ in range(self.pyramid.levels):
            kernels.insert(0, self._halved(kernels[0], self.pyramid.low))
        return kernels

    def _halved(self, kernel: Array, key: tuple[int, ...]) -> Array:
        """The kernel from the next coarser scale's image to one of its sub-bands."""
        filters = self.pyramid.filters
        kernel = np.pad(kernel, filters.shape[1] - 1)
        for axis, length in enumerate(kernel.shape):
            echo = np.correlate(filters[0], filters[key[axis]], "full")
            kernel = scipy.ndimage.convolve1d(kernel, echo, axis, mode="constant")
            kernel = kernel.take(range(length // 2 % 2, length, 2), axis)
        return kernel

    def between(self, scale: int, sources: Parts, targets: Parts, scratch: Scratch) -> Task:
        if list(sources) != [low := self.pyramid.low] or low in targets:
            return super().between(scale, sources, targets, scratch)
        # Details catch up with coarser moves by convolutions on their own, smaller grid.
        source = sources[low]
        grid = scratch.grid(source.shape, source.dtype, source.shape)
        keeping, jobs = grid.columns("keep", kept=(kept := grid.spectrum())), []
        for key, target in targets.items():
            if (kernel := self._halved(self.kernels[scale], key)).any():
                if (name := (scale, source.dtype, key)) not in self._gains:
                    self._gains[name] = grid.transfer(kernel, 1)
                job = grid.columns("multiply", self._gains[name], kept=kept, recall=True)
                jobs.append((job, target))

        def task(threads: int) -> float:
            grid.open_from(source, threads)
            grid.run(keeping, threads)
            for job, target in jobs:
                grid.run(job, threads)
                grid.close(threads)
                target += grid.image
            return 0.0

        return task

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

    def at_full_size(self, dtype: np.dtype, scratch: Scratch) -> tuple[Array, Task]:
        """`on_image`, for the finest scale."""
        assert isinstance(self.blur, Fourier)
        grid = self.blur.grid(dtype, scratch)
        there, back = (self.blur.in_place(grid, adjoint) for adjoint in (False, True))
        return grid.view(self.pyramid.extended), lambda threads: (there(threads), back(threads))[1]

    def on_image(self, scale: int, dtype: np.dtype, scratch: Scratch) -> tuple[Array, Task]:
        pyramid = self.pyramid
        if scale == pyramid.levels:
            return self.at_full_size(dtype, scratch)
        finer, product = self.on_image(scale + 1, dtype, scratch)
        image = scratch.array("image", pyramid.shapes[scale], dtype)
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
        pairs = [list(zip(*two, strict=True)) for two in itertools.product(blur.bands, repeat=2)]
        return BandedGram(each(lambda pair: pair[0].transposed() @ pair[1], pairs), pyramid, blur)
    return (CirculantGram if blur.circulant else FullSizeGram)(blur, pyramid)
