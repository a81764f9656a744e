"""The one preparation of a PSF as people bring it."""

from fastflex._restore.psf.grids import is_wrapped
from fastflex._support.checks import Array

_WRAPPED = (
    "psf peaks at index 0 and wraps round its edges, as after numpy.fft.ifftshift, but its centre "
    "is taken to be at index size // 2; pass numpy.fft.fftshift(psf)"
)


def prepared(psf: Array, shape: tuple[int, ...], wanted: bool) -> tuple[Array, tuple[str, ...]]:
    """One channel's PSF for a picture of this `shape`, and what to tell the user of it."""
    return psf, (_WRAPPED,) * is_wrapped(psf)
