"""Schedules: which blocks each iteration updates.

Any object is a schedule if its ``cycles(problem)`` yields cycles, each a list of sets of block
numbers:

>>> class Backwards:
...     def cycles(self, problem):
...         while True:
...             yield [{block} for block in reversed(range(len(problem.blocks)))]
"""

from fastflex._solver.schedules import (
    Adaptive,
    AlternatingFlex,
    Cyclic,
    Flex,
    Full,
    GaussSouthwell,
    Pattern,
    Random,
    Reshuffled,
    StochasticFlex,
    StochasticVCycle,
    VCycle,
)
from fastflex._support.pickling import publish as _publish

__all__ = [
    "Adaptive",
    "AlternatingFlex",
    "Cyclic",
    "Flex",
    "Full",
    "GaussSouthwell",
    "Pattern",
    "Random",
    "Reshuffled",
    "StochasticFlex",
    "StochasticVCycle",
    "VCycle",
]
_publish(__name__)
