"""The blocks of pixels in a CZI file, alike for czifile's two interfaces.

Its releases from 2026 on need Python 3.12. The one before lacks the codecs of today's instruments,
which imagecodecs supplies.
"""

from typing import Any, NamedTuple

import czifile
import imagecodecs
import numpy as np

from fastflex._support.checks import Array
from fastflex.io._source import Refused

_RECENT = hasattr(czifile, "CziDirectoryEntryDV")
_RAW, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6


class Block(NamedTuple):
    """A box of samples. Its shapes end with the colour samples, which `axes` leaves out."""

    entry: Any
    axes: str
    start: tuple[int, ...]
    stored_shape: tuple[int, ...]
    #: How many pixels of the scene one of its own spans along Y and X: over 1 in a pyramid.
    scale: tuple[float, ...]
    dtype: np.dtype[Any]
    scene: int
    tile: int

    @property
    def channel(self) -> int:
        return self.start[self.axes.index("C")] if "C" in self.axes else 0


def describe(entry: Any) -> Block:
    """The block for an entry of the file's directory."""
    axes = "".join(entry.dims if _RECENT else entry.axes)[:-1]
    scale = tuple(entry.shape[at] / entry.stored_shape[at] for at in map(axes.index, "YX"))
    if _RECENT:
        scene, dtype = entry.scene_index, entry.dtype
    else:
        scene, dtype = (
            entry.start[axes.index("S")] if "S" in axes else 0,
            np.dtype(entry.dtype).base,
        )
    start, shape = entry.start[:-1], entry.stored_shape
    return Block(entry, axes, start, shape, scale, dtype, max(scene, 0), entry.mosaic_index or 0)


def segment(file: Any, block: Block) -> Any:
    """The part of the file that holds a block."""
    return block.entry.read_segment_data(file) if _RECENT else block.entry.data_segment()


def attachment_names(file: Any) -> list[str]:
    """The names of what the file holds besides its image."""
    if not file.header.attachment_directory_position:
        return []
    return [entry.name for entry in file.attachment_directory]


def _unpacked(raw: bytes, codec: int) -> bytes:
    if codec == _ZSTD_WITH_HEADER:
        # The header gives its own length, and may say that all low bytes precede all high ones.
        data = bytes(imagecodecs.zstd_decode(raw[raw[0] :]))
        apart = raw[0] == 3 and raw[2] & 1
        return np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes() if apart else data
    if codec == _RAW:
        return raw
    if codec not in (_LZW, _ZSTD):
        raise Refused(f"its pixels are in a camera's own code ({codec}); save it again in ZEN")
    return bytes((imagecodecs.lzw_decode if codec == _LZW else imagecodecs.zstd_decode)(raw))


def decode(file: Any, block: Block) -> Array:
    """The samples of a block, with red first."""
    if _RECENT:
        return np.asarray(segment(file, block).data())
    raw, codec = segment(file, block).data(raw=True), block.entry.compression
    if codec in (_JPEG, _JPEG_XR):
        decoder = imagecodecs.jpeg8_decode if codec == _JPEG else imagecodecs.jpegxr_decode
        return np.reshape(decoder(raw), block.stored_shape)
    values = np.frombuffer(_unpacked(raw, codec), block.dtype, int(np.prod(block.stored_shape)))
    values = values.reshape(block.stored_shape)
    return values[..., 2::-1] if values.shape[-1] > 2 else values
