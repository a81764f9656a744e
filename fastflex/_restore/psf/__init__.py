"""PSFs: from formulas, from a microscope's optics, from stars or beads, and from the picture."""

from fastflex._restore.psf.estimation import estimate_psf as estimate

__all__ = ["estimate"]
