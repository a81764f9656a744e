"""TIFF and OME-TIFF, through tifffile."""
