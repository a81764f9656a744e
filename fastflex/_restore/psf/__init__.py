"""PSFs: from formulas, from a microscope's optics, from stars or beads, and from the picture."""
