"""A recognised wavelet problem, stepped by the kernels that `solve` uses."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fastflex._imaging.deblurring import WaveletDeblurring
from fastflex._imaging.separable import Scratch, Task, chain
from fastflex._kernels.solver import step
from fastflex._problems.penalties import L1
from fastflex._proximal.table import PenaltyTable
from fastflex._solver.forward_backward import ForwardBackward
from fastflex._solver.interface import Options
from fastflex._support.buffers import aligned
from fastflex._support.checks import Array, frozen_copy
from fastflex._support.limits import allowed_threads
from fastflex.compat._iterates import Inertia, Iterates
from fastflex.compat._operators import Transform
from fastflex.compat._penalties import Weighted
from fastflex.compat._recognition import log, pays

# With more, a blur goes through the FFT.
_MOST_TERMS = 6


def _by_block(penalty: Weighted, transform: Transform) -> list[tuple[Weighted, int]]:
    """A penalty for each sub-band, with one weight where that will do: that is the fast loop."""
    if np.size(penalty.weight) == 1:
        return [(replace(penalty, weight=np.ravel(penalty.weight)[0]), len(transform.places))]
    weights = transform.ours(penalty.weight)
    parts = (weights[flat] for flat, _, _ in transform.places)
    return [(replace(penalty, weight=part if np.ptp(part) else part[0]), 1) for part in parts]


def pays_to_fuse(psf: Array, size: int, niter: int) -> bool:
    """The Gram operator that we set up has a term for each pair of the PSF's separable terms."""
    rank = np.linalg.matrix_rank(psf.reshape(len(psf), -1))
    return pays(size, niter, int(rank) ** 2 if rank <= _MOST_TERMS else 1)


class FusedProblem(WaveletDeblurring):
    """The problem with PyLops's padding and zero boundary. `data` sets the precision."""

    def __init__(self, psf: Array, transform: Transform, data: Array, penalty: Weighted) -> None:
        pyramid, groups = transform.pyramid, _by_block(penalty, transform)
        table = PenaltyTable.of(groups, pyramid.edges, data.dtype)
        observed = frozen_copy("the data", data).reshape(pyramid.shape)
        self._build(observed, psf, "zero", pyramid, table)


class FusedIterates(Iterates):
    """Steps of length `tau`, with the penalty times `factors[k]` at step k.

    `start` is in our order. The iterate is given back in the shape `shape`, as an image if
    `as_image`, and otherwise as PyLops's coefficients.
    """

    def __init__(
        self, problem: FusedProblem, transform: Transform, start: Array, tau: float,
        factors: Array, inertia: Inertia, shape: tuple[int, ...], as_image: bool = False,
    ) -> None:  # fmt: skip
        log.debug("the drop-in runs on the fused kernels")
        self.transform, self.tau, self.factors, self.inertia = transform, tau, factors, inertia
        self.shape, self.as_image, self.threads = shape, as_image, allowed_threads()
        self.inner = problem._workspace(Options(start, threads=self.threads))
        self.inner.begin()
        self.forward = ForwardBackward(self.inner, looks_back=True)
        self.point, self.length, self.factor = self.inner.point, np.inf, 1.0
        #: That of the last step, until f and its gradient follow it. At the end they need not.
        self.slope: float | None = None
        # The table is this run's own, so its weights can be rescaled in place.
        table = self.inner.table
        self.params, self.plain = table.params, replace(table, params=table.params.copy())
        self.is_weight = np.ones(len(self.params), bool)
        self.is_weight[table.segments[:, step.B]] = False

    def step(self) -> None:
        self.smooth()
        if (factor := float(self.factors[self.count])) != self.factor:
            self.params[self.is_weight] = factor * self.plain.params[self.is_weight]
        inner, active = self.inner, self.inner.active(self.inner.everything)
        inner.taus[:], self.forward.inertias[:] = self.tau, float(self.inertia.value)
        _, self.slope, size = self.forward.shift(active)
        self.length = (size * self.tau) ** 0.5
        self.inertia.advance()
        self.factor, self.count = factor, self.count + 1

    def _outside(self, x: Array) -> Array:
        if self.as_image:
            return self.transform.pyramid.image(x, self.threads).reshape(self.shape)
        return self.transform.theirs(x).reshape(self.shape)

    def solution(self) -> Array:
        return self._outside(self.point)

    def ahead(self) -> Array:
        return self._outside(self.point + float(self.inertia.value) * self.inner.delta)

    def smooth(self) -> float:
        if self.slope is not None:
            inner, active = self.inner, self.inner.active(self.inner.everything)
            inner.commit(active, inner.moved(active, self.slope)[0])
            self.slope = None
        return self.inner.smooth

    def penalty(self) -> float:
        return float(self.plain.values(self.point, self.threads).sum())

    @cached_property
    def _measure(self) -> tuple[PenaltyTable, Array, Task]:
        """The L1 norm, a buffer with the solution's entries, and the task that fills it."""
        pyramid, x = self.transform.pyramid, self.point
        norm = PenaltyTable.of([(L1(1.0), 1)], np.array([0, x.size]), x.dtype)
        if not self.as_image:
            return norm, x, chain([])
        image = aligned(pyramid.extended, x.dtype)
        return norm, image.ravel(), pyramid.synthesis(pyramid.levels, x, image, Scratch())

    def size(self) -> float:
        norm, entries, fill = self._measure
        fill(self.threads)
        return float(norm.values(entries, self.threads).sum())

    def moved(self) -> float:
        return self.length
