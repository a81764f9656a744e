"""One level of the 2-D Haar transform, for a range of rows of the sub-bands.

A band's name has "a" for the average and "d" for the difference, first down and then across.
"""

from fastflex._kernels.runtime import kernel
from fastflex._support.checks import Array


@kernel
def analyse(
    image: Array, aa: Array, ad: Array, da: Array, dd: Array, add: bool, start: int, stop: int
) -> None:
    """Write the transform of `image` into the bands, or add it to them."""
    half, zero = aa.dtype.type(0.5), aa.dtype.type(0)
    for i in range(start, stop):
        upper, lower = image[2 * i], image[2 * i + 1]
        for sign, average, difference in ((half, aa[i], ad[i]), (-half, da[i], dd[i])):
            for j in range(average.size):
                left = half * upper[2 * j] + sign * lower[2 * j]
                right = half * upper[2 * j + 1] + sign * lower[2 * j + 1]
                average[j] = (left + right) + (average[j] if add else zero)
                difference[j] = (left - right) + (difference[j] if add else zero)


@kernel
def synthesise(
    image: Array, aa: Array, ad: Array, da: Array, dd: Array, start: int, stop: int
) -> None:
    """Write into `image` the inverse transform of the bands."""
    half = image.dtype.type(0.5)
    for i in range(start, stop):
        for sign, row in ((half, image[2 * i]), (-half, image[2 * i + 1])):
            for j in range(aa.shape[1]):
                average = half * aa[i, j] + sign * da[i, j]
                difference = half * ad[i, j] + sign * dd[i, j]
                row[2 * j], row[2 * j + 1] = average + difference, average - difference
