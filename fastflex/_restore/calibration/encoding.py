"""How a picture's values stand for light: by a power, or by the curve of sRGB."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._support.checks import Array, number

# IEC 61966-2-1: a straight toe up to this value, then a shifted power.
_TOE, _TOE_SLOPE, _SHIFT, _POWER = 0.04045, 12.92, 0.055, 2.4


@dataclass(frozen=True)
class Encoding:
    """A curve from values to light. Both keep `white` and zero, and negative values mirror."""

    gamma: float | str = 1.0
    white: float = 1.0

    @classmethod
    def checked(cls, gamma: Any, dtype: np.dtype[Any]) -> "Encoding":
        """The encoding that the argument `gamma` names, for an image of this type."""
        if not isinstance(gamma, str):
            gamma = number("gamma", gamma, above=0)
        elif gamma != "srgb":
            raise ValueError(f"gamma must be an exponent, such as 2.2, or 'srgb', not {gamma!r}")
        return cls(gamma, float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0)

    @property
    def linear(self) -> bool:
        """Whether the values are the light itself."""
        return self.gamma == 1

    def decode(self, values: Array) -> Array:
        """The light that these values stand for. Linear values are returned as they are."""
        if self.linear:
            return values
        size = self._sizes(values)
        if isinstance(self.gamma, str):
            curved = ((size + _SHIFT) / (1 + _SHIFT)) ** _POWER
            size = np.where(size > _TOE, curved, size / _TOE_SLOPE)
        else:
            size **= self.gamma
        return np.copysign(size * self.white, values, dtype=size.dtype)

    def encode(self, light: Array) -> Array:
        """The values that stand for this light."""
        if self.linear:
            return light
        size = self._sizes(light)
        if isinstance(self.gamma, str):
            curved = (1 + _SHIFT) * size ** (1 / _POWER) - _SHIFT
            size = np.where(size > _TOE / _TOE_SLOPE, curved, size * _TOE_SLOPE)
        else:
            size **= 1 / self.gamma
        return np.copysign(size * self.white, light, dtype=size.dtype)

    def slope(self, light: Array) -> Array:
        """How much light a unit step in the values stands for, at this light."""
        if self.linear:
            return np.ones_like(light)
        # A pure power has no slope at black, where noise would then cost nothing.
        size = np.maximum(self._sizes(light), _TOE / _TOE_SLOPE)
        if isinstance(self.gamma, str):
            return _POWER / (1 + _SHIFT) * size ** (1 - 1 / _POWER)
        return self.gamma * size ** (1 - 1 / self.gamma)

    def _sizes(self, values: Array) -> Array:
        """The magnitudes of the values, with white at 1."""
        floats = np.asarray(values, np.result_type(np.asarray(values).dtype, np.float32))
        return np.abs(floats) / self.white
