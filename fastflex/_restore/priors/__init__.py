"""What is expected of a scene, whatever the data."""

from abc import ABC, abstractmethod

from fastflex._support.checks import Array


class Prior(ABC):
    """A penalty R on scenes, which are float32 arrays over the domain with colours first."""

    #: Whether the result is its step, with no fit to the data after that.
    comes_last = False

    @abstractmethod
    def step(self, scene: Array, variance: float, out: Array) -> None:
        """The proximal step: a v that lowers ‖v - scene‖²/(2·variance) + R(v)."""

    @abstractmethod
    def value(self, scene: Array, variance: float) -> float | None:
        """The least of that sum, which is R's Moreau envelope, or None if R is not known."""
