"""MRC and CCP4 maps, stacks and tomograms, through mrcfile."""

import gzip
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from fastflex._support.checks import Array
from fastflex.io._dataset import Dataset, Part
from fastflex.io._formats import MRC
from fastflex.io._handles import FileArray
from fastflex.io._image import Image, voxel_size
from fastflex.io._lazy import RawArray
from fastflex.io._optics import positive
from fastflex.io._source import MAX_FILE_SAMPLES, Refused, Source, check_claim, require_length


def _dtype(header: Any) -> np.dtype[Any]:
    try:
        dtype = utils.data_dtype_from_header(header)
    except ValueError:
        raise Refused(f"it is no MRC file, or its mode {header.mode} is not read") from None
    # IMOD marks its files, and says with the lowest bit of its flags whether bytes have a sign.
    mark, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    unsigned = mark == int.from_bytes(b"IMOD", "little") and not flags & 1
    return np.dtype(np.uint8 if dtype == np.int8 and unsigned else dtype)


def _unpacked(path: Path, offset: int, shape: tuple[int, ...], dtype: Any) -> Array:
    Source(path).admit(shape, dtype)
    with gzip.open(path) as file:
        return np.frombuffer(file.read(), dtype, int(np.prod(shape)), offset).reshape(shape)


def _axes(header: Any, ndim: int) -> str:
    if not header.ispg:
        # A stack of images, or a volume from a program that leaves the space group out.
        return "QYX"[-ndim:]
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    space = "".join(" XYZ"[axis] for axis in order) if sorted(order) == [1, 2, 3] else "ZYX"
    return space.rjust(ndim, "Q")


def read_mrc(source: Source) -> Dataset:
    source.choose([""])
    path = source.path
    # Old programs leave the file's marks out, at which mrcfile only warns if it is permissive.
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header, voxel = file.header, file.voxel_size
        packed = isinstance(file, mrcfile.gzipmrcfile.GzipMrcFile)
    shape, dtype = utils.data_shape_from_header(header), _dtype(header)
    check_claim(shape, MAX_FILE_SAMPLES)
    offset = header.nbytes + int(header.nsymbt)
    data: Any = RawArray(path, offset, shape, dtype)
    if packed:
        data = FileArray(shape, dtype, (path, _unpacked, offset, shape, dtype))
    else:
        require_length(path, offset + data.nbytes)
    # The header's numbers have seven digits.
    sizes = {axis: (positive(f"{voxel[axis.lower()]:.7g}"), "Å") for axis in "ZYX"[-len(shape) :]}
    image = Image(data, _axes(header, len(shape)), voxel_size(sizes))
    return Dataset(path, MRC, [Part("", image)])
