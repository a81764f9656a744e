"""The passes over the pixels in a Richardson-Lucy step.

Arrays have three axes. The image lies in the corner of `work`, which may be an FFT's buffer. The
kernels do the rows from `first` to `last` of all planes.
"""

from fastflex._kernels.runtime import kernel, wide_vectors
from fastflex._support.checks import Array


@kernel
def divide(observed: Array, work: Array, floor: float, least: float, first: int, last: int) -> None:
    """work ← observed / (work + floor), or zero where that divisor is below `least`."""
    wide_vectors()
    real = work.dtype.type
    for index in range(first, last):
        plane, row = divmod(index, observed.shape[1])
        given, out = observed[plane, row], work[plane, row]
        for j in range(given.size):
            predicted = out[j] + real(floor)
            out[j] = real(0) if predicted < real(least) else given[j] / predicted


@kernel
def multiply(scene: Array, work: Array, first: int, last: int) -> None:
    """Both become scene·work."""
    wide_vectors()
    for index in range(first, last):
        plane, row = divmod(index, scene.shape[1])
        kept, out = scene[plane, row], work[plane, row]
        for j in range(kept.size):
            out[j] = kept[j] = kept[j] * out[j]
