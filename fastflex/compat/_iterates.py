"""The steps of a drop-in, and the general way to take them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from fastflex._support.checks import Array


class Inertia:
    """The inertia of the next step. FISTA's is a NumPy scalar, which promotes float32."""

    def __init__(self, kind: str | None, scalar: type = np.float64) -> None:
        self.kind, self.scalar, self.t, self.count = kind, scalar, 1.0, 0
        self.value: Any = 0.0

    def advance(self) -> None:
        if self.kind == "fista":
            before, self.t = self.t, (1 + math.sqrt(1 + 4 * self.t**2)) / 2
            self.value = self.scalar((before - 1) / self.t)
        elif self.kind == "vandenberghe":
            self.value = self.count / (self.count + 3)
        self.count += 1


class Iterates(ABC):
    """Unguarded steps. `point` is the iterate, in whatever order suits them."""

    point: Array
    count = 0

    @abstractmethod
    def step(self) -> None:
        """Take one step."""

    @abstractmethod
    def solution(self) -> Array:
        """The iterate, as the caller lays it out."""

    @abstractmethod
    def smooth(self) -> float:
        """The smooth term at the iterate."""

    @abstractmethod
    def penalty(self) -> Any:
        """The penalty at the iterate, without its factor for this step."""

    @abstractmethod
    def size(self) -> float:
        """‖solution‖₁, which is part of PyLops's cost."""

    @abstractmethod
    def moved(self) -> float:
        """The length of the last step."""

    @abstractmethod
    def ahead(self) -> Array:
        """Where the next step begins: `solution` with inertia."""


class GeneralIterates(Iterates):
    """x ← `update`(x, y, k), where y is x with inertia, on any arrays: complex, or of many axes."""

    def __init__(
        self, x: Array, update: Callable[[Array, Array, int], Array], inertia: Inertia,
        smooth: Callable[[Array], Any], penalty: Callable[[Array], Any],
    ) -> None:  # fmt: skip
        self.point = self.previous = x
        self.y = x.copy()
        self.update, self.inertia, self.terms = update, inertia, (smooth, penalty)

    def step(self) -> None:
        self.previous, self.point = self.point, self.update(self.point, self.y, self.count)
        self.count += 1
        self.inertia.advance()
        self.y = self.point + self.inertia.value * (self.point - self.previous)

    def ahead(self) -> Array:
        return self.y

    def solution(self) -> Array:
        return self.point

    def smooth(self) -> float:
        return float(self.terms[0](self.point))

    def penalty(self) -> Any:
        return self.terms[1](self.point)

    def size(self) -> float:
        return float(np.linalg.norm(self.point, 1))

    def moved(self) -> float:
        return float(np.linalg.norm(self.point - self.previous))
