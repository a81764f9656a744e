"""Read and write images with their axes and metadata, as cameras and instruments save them."""

from fastflex._support.pickling import publish as _publish
from fastflex.io._files import read, write
from fastflex.io._image import Image

__all__ = ["Image", "read", "write"]
_publish(__name__)
