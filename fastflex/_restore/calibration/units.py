"""Working units: float32 light of about unit contrast, whatever the picture's own units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._restore.arrays import sample
from fastflex._restore.calibration.encoding import Encoding
from fastflex._support.checks import Array

# No pixel is taken to lie further out than this, so that squares stay within float32.
_FURTHEST = 1e9
# The share of the values at each end that is too wild to count towards their range.
_WILD = 0.002


@dataclass(frozen=True)
class Units:
    """The work is done on (light - offset) / scale."""

    encoding: Encoding
    offset: float
    scale: float
    #: The light that stands for none.
    dark: float

    @classmethod
    def of(cls, values: Sequence[Array], encoding: Encoding, dark: float) -> "Units":
        """Units for a picture that has these values. Its wildest pixels do not count."""
        pooled = np.concatenate([sample(part) for part in values], dtype=np.float64)
        if pooled.size == 0:
            raise ValueError(
                "every pixel of the image is masked or NaN; some must be left to restore"
            )
        light = np.sort(encoding.decode(pooled))
        wild = int(_WILD * light.size)
        low, high = float(light[wild]), float(light[-1 - wild])
        if low == high:
            extremes = [end for part in values if part.size for end in (part.min(), part.max())]
            span, root = float(np.ptp(encoding.decode(np.array(extremes, float)))), light.size**0.5
            return cls(encoding, low, span / root or abs(low) or 1.0, dark)
        # Squares of the raw values could overflow or vanish.
        shares = (light.clip(low, high) - low) / (high - low)
        mean, deviation = float(shares.mean()), float(shares.std())
        return cls(encoding, low + (high - low) * mean, (high - low) * deviation, dark)

    @property
    def zero(self) -> float:
        """No light, in working units."""
        return (self.dark - self.offset) / self.scale

    def working(self, values: Array) -> Array:
        """Values in working units."""
        if (
            not self.encoding.linear
            and values.dtype.kind == "u"
            and values.size > 4 << 8 * values.itemsize
        ):
            return self.working(np.arange(1 << 8 * values.itemsize)).take(values)
        light = self.encoding.decode(values)
        with np.errstate(over="ignore"):
            shifted = np.subtract(light, self.offset, dtype=np.result_type(light, np.float32))
            shifted /= self.scale
        return shifted.clip(-_FURTHEST, _FURTHEST, out=shifted).astype(np.float32, copy=False)

    def values(self, working: Array, dtype: Any) -> Array:
        """The values that these working ones stand for."""
        light = np.multiply(working, self.scale, dtype=dtype)
        return self.encoding.encode(np.add(light, self.offset, out=light))

    def slope(self, working: Array) -> Array:
        """How much light a unit step in the encoded values stands for, at these working values."""
        if self.encoding.linear:
            return np.ones((), np.float32)
        return self.encoding.slope(working * self.scale + self.offset)
