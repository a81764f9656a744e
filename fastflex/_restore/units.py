"""Working units: float32 light of about unit contrast, whatever the picture's own units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._restore.encoding import Encoding
from fastflex._restore.pixels import sample, tame_range
from fastflex._support.checks import Array

# No pixel is taken to lie further out than this, so that squares stay within float32.
_FURTHEST = 1e9


@dataclass(frozen=True)
class Units:
    """The work is done on (light - offset) / scale."""

    encoding: Encoding
    offset: float
    scale: float

    @classmethod
    def of(cls, values: Sequence[Array], encoding: Encoding) -> "Units":
        """Units for a picture that has these values. Its wildest pixels do not count."""
        pooled = np.concatenate([sample(part) for part in values], dtype=np.float64)
        if pooled.size == 0:
            raise ValueError(
                "every pixel of the image is masked or NaN; some must be left to restore"
            )
        light = np.sort(encoding.decode(pooled))
        low, high = tame_range(light)
        if low == high:
            ends = [end for part in values if part.size for end in (part.min(), part.max())]
            span = float(np.ptp(encoding.decode(np.array(ends, np.float64))))
            return cls(encoding, low, span / np.sqrt(light.size) or abs(low) or 1.0)
        # Squares of the raw values could overflow or vanish.
        shares = (light.clip(low, high) - low) / (high - low)
        mean, deviation = float(shares.mean()), float(shares.std())
        return cls(encoding, low + (high - low) * mean, (high - low) * deviation)

    @property
    def zero(self) -> float:
        """No light, in working units."""
        return -self.offset / self.scale

    def working(self, values: Array, ignored: Array | None = None) -> Array:
        """Values in working units, and 0 where they are ignored."""
        light = self.encoding.decode(values)
        shifted = np.subtract(light, self.offset, dtype=np.float64, order="C")
        if ignored is not None:
            shifted[ignored] = 0
        shifted.clip(-_FURTHEST * self.scale, _FURTHEST * self.scale, out=shifted)
        return np.divide(shifted, self.scale, out=shifted).astype(np.float32)

    def light(self, working: Array, dtype: Any = np.float64) -> Array:
        """The light that these working values stand for."""
        light = np.multiply(working, self.scale, dtype=np.float64)
        return np.add(light, self.offset, out=light).astype(dtype, copy=False)

    def slope(self, working: Array) -> Array:
        """How much light a unit step in the encoded values stands for, at these working values."""
        if self.encoding.linear:
            return np.ones((), np.float32)
        return self.encoding.slope(working * self.scale + self.offset)
