"""The Fourier transform that `deblur` shares with the solver."""

from fastflex._imaging.fourier import backward, fast_size, forward

__all__ = ["backward", "fast_size", "forward"]
