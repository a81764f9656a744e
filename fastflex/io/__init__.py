"""Read and write images with their axes and metadata: TIFF, PNG, JPEG, FITS, NumPy and Zarr."""

from fastflex.io._files import read, write
from fastflex.io._image import Image

__all__ = ["Image", "read", "write"]
