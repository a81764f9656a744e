"""The default for a loss of a matrix: rounds on a growing working set of its columns."""

from fastflex._problems.working.stepper import WorkingSet

__all__ = ["WorkingSet"]
