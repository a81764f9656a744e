"""The opening of a run on a wide blur: splitting that holds the finest details at zero.

Those details cost three quarters of an iteration in a picture, and such a blur all but hides them.
The rest is a periodic problem of its own, on a grid of half the size. fft_fold.h finds it.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from fastflex._imaging.grid import Grid, Transfer
from fastflex._imaging.misfit import PeriodicMisfit, Relaxation
from fastflex._imaging.penalty_parameter import PenaltyParameter
from fastflex._imaging.pyramid import Pyramid
from fastflex._imaging.splitting import WaveletSplitting
from fastflex._kernels.runtime import launch
from fastflex._kernels.solver import prox, step
from fastflex._kernels.solver.vectors import combine
from fastflex._kernels.transforms.fft import Fold
from fastflex._proximal.table import Active, PenaltyTable
from fastflex._solver.methods.douglas_rachford import Update
from fastflex._solver.moves import Move
from fastflex._support.checks import Array

# A blur is wide if the data hold less than this share of the coarse grid's frequencies.
_WIDE = 0.5
# With shorter rows, a vector of mirrored frequencies would reach past the first.
_SHORTEST_ROW = 32
# So many details stand for all, when it is asked whether they would move.
_SAMPLE = 256


@lru_cache(maxsize=4)
def _aliases(
    shape: tuple[int, ...], lowpass: bytes, dtype: np.dtype, lanes: int, fine: int, coarse: int
) -> tuple[Array, Array, Array]:
    """A `Fold`'s columns, and φ down and across. Rows have `fine` and `coarse` frequencies."""
    taps, kind = np.frombuffer(lowpass), np.result_type(dtype, np.complex64)

    def phi(frequencies: Array, size: int) -> Array:
        turns = np.multiply.outer(frequencies, np.arange(len(taps)) + 1 - len(taps) // 2) % size
        return (np.exp(-2j * np.pi / size * turns) * taps).sum(axis=-1) / math.sqrt(2)

    # The axes are the coarse middle frequency, the strip, the two aliases, and the lane.
    middle, last = shape[1] if len(shape) == 3 else 1, shape[-1]
    rows = np.arange(middle).reshape(min(middle, 2), -1).T[:, None, :, None]
    ks = np.arange(coarse).reshape(-1, 1, 1, lanes)
    across = phi(ks + np.array([[0], [last // 2]]), last) * (4 * ks <= last)
    across = across * (phi(rows, middle) if middle > 1 else np.ones(rows.shape))[..., None]
    mirrored = -rows % middle * fine + last // 2 - ks[..., -1]
    columns = np.concatenate([rows * fine + ks[..., 0], mirrored], axis=-1)
    parts = (
        part.astype(kind).ravel().view(dtype)
        for part in (phi(np.arange(shape[0]), shape[0]), across)
    )
    return np.ascontiguousarray(columns.reshape(-1, 2 * min(middle, 2))), next(parts), next(parts)


class CoarseMisfit(PeriodicMisfit):
    """The `fine` misfit, of an image that is given at the next coarser scale."""

    saved = (*PeriodicMisfit.saved, "own")
    own = math.inf  # The last residual², on the coarse levels alone.

    def __init__(self, fine: PeriodicMisfit, pyramid: Pyramid) -> None:
        self.threads, full = fine.threads, fine.grid
        self.grid = grid = Grid(
            pyramid.shapes[-2], full.dtype, vector_bytes=full.across.vector_bytes
        )
        self.transfer, self.target = Transfer(grid.spectrum(1), real=True), grid.spectrum()
        lanes, lowpass = grid.across.lanes, pyramid.filters[0].tobytes()
        aliases = _aliases(full.shape, lowpass, full.dtype, lanes, full.half, grid.half)
        source, made = full.columns("multiply", fine.transfer), (self.transfer.stored, self.target)
        job = Fold(source, grid.down, grid.shape[-1], grid.half, *aliases, *made)
        full.open_from(fine.observed, self.threads)
        launch(job, job.items, self.threads, full.work)
        self.start, self.slope, self.rest, self.unseen, self.leak = job.sums()
        self.spectrum = grid.spectrum()

    def update(self, update: Update, relaxation: Relaxation) -> tuple[float, float]:
        smooth, self.own = super().update(update, relaxation)
        # Zero is a subgradient of the details' penalty, and this bounds their gradient.
        details = math.sqrt(self.unseen) + math.sqrt(self.leak * 2 * smooth)
        return smooth + self.rest / 2, self.own + details**2


class CoarseSplitting(WaveletSplitting):
    """Runs from the default start. The first proposal that stands drops its finest details."""

    opening = True
    misfit: CoarseMisfit

    def __init__(
        self, fine: PeriodicMisfit, parameter: PenaltyParameter, pyramid: Pyramid,
        table: PenaltyTable, x: Array, gain: float,
    ) -> None:  # fmt: skip
        misfit = CoarseMisfit(fine, pyramid)
        super().__init__(misfit, parameter, pyramid, table, x, pyramid.levels - 1)
        self._settle(misfit.start / 2, fresh=True)
        self.update(Update(self.rho), gain)

    @cached_property
    def _sample(self) -> tuple[Array, Array, Array]:
        """Zeros, a gradient, and a segment of the details that has them as its coordinates.

        Only the norm of the details' gradient is known. It is spread as by Laplace's law.
        """
        segment = self.table.segments[-1:].copy()
        size = segment[0, step.STOP] - segment[0, step.START]
        size = size if segment[0, step.KIND] == prox.GROUP else min(size, _SAMPLE)
        segment[0, : step.KIND] = 0, 0, size
        scale = math.sqrt(self.misfit.unseen / (self.point.size - self.trial.size) / 2)
        gradient = (scale * np.log((np.arange(size) + 0.5) / size)).astype(self.point.dtype)
        return np.zeros_like(gradient), gradient, segment

    def outgrown(self) -> bool:
        """Whether the details' gradient, less what their penalty holds, exceeds the residual."""
        arguments = (*self._sample, self.table.params, np.array([1 / self.rho]))
        unmet = self.table.run(step.certify, arguments, np.arange(1), 1)[0] / self._sample[0].size
        return bool(unmet * (self.point.size - self.trial.size) > self.misfit.own)

    def keep(self, active: Active, move: Move) -> None:
        if math.isinf(self.residual):
            combine(details := self.point[self.trial.size :], 0, details, 0, self.threads)
        super().keep(active, move)


def opens_coarsely(pyramid: Pyramid, table: PenaltyTable, parameter: PenaltyParameter) -> bool:
    """Whether a periodic problem has a blur that is wide, and details that can rest at zero."""
    shape = pyramid.shape
    if len(shape) < 2 or shape != pyramid.extended or shape[-1] < _SHORTEST_ROW:
        return False
    if not 1e-12 < parameter.peak < 1e12:  # The fold takes fourth powers of H.
        return False
    if parameter.seen() * 2 ** len(shape) > _WIDE or table.user_defined or pyramid.defect >= 1e-14:
        return False
    return {prox.ZERO, prox.BOX}.isdisjoint(table.kinds[pyramid.hierarchy[-1]].tolist())
