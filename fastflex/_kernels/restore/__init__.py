"""The passes of `deblur`, and of the search for a PSF."""
