"""The automatic schedule of a stepper that finds its own way through the blocks."""

import numpy as np

from fastflex._solver.interface import State
from fastflex._solver.plans import Plan
from fastflex._solver.sets import Sets


class Rounds(Plan):
    """Each iteration is one round over all `count` blocks, and a cycle is `period` of them."""

    def __init__(self, count: int, period: int) -> None:
        self.cycle = Sets.prefixes(np.arange(count), np.full(period, count))

    def take(self, most: int) -> Sets:
        sets = self.cycle.part(self.position, self.position + most)
        self.position = (self.position + len(sets)) % len(self.cycle)
        return sets

    def restore(self, state: State) -> None:
        super().restore(state)
        self.position %= len(self.cycle)  # An earlier format's cycle may have been longer.
