"""Runs on a `Smooth` that has gradients, or constants, for single blocks."""

from fastflex._problems.palm.stepper import PalmStepper
from fastflex._problems.palm.workspace import BlockWorkspace

__all__ = ["BlockWorkspace", "PalmStepper"]
