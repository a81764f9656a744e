"""NumPy's and MATLAB's files of bare arrays. Nothing in them is unpickled.

The axes, voxel size and record are one string of JSON, put where `numpy.load` does not look: in a
second array after the image in a .npy file, and in the archive's comment in a .npz file.
"""

import json
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fastflex.io._image import Image, guess_axes
from fastflex.io._sink import Sink
from fastflex.io._source import Refused, Source

_KEPT = ("spacing", "units", "alpha", "fastflex")
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint", "sparse")


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype


def _notes(image: Image) -> str:
    """What the array itself does not say, or nothing."""
    notes = {key: image.metadata[key] for key in _KEPT if key in image.metadata}
    plain = not notes and image.axes == guess_axes(image.data.shape)
    return "" if plain else json.dumps({"format": 1, "axes": image.axes, **notes})


def _annotated(data: Any, text: bytes) -> Image:
    notes = json.loads(text) if text.startswith(b'{"format": 1, "axes"') else {}
    axes = notes.get("axes", "")
    metadata = {key: notes[key] for key in _KEPT if key in notes}
    return Image(data, axes if len(axes) == data.ndim else guess_axes(data.shape), metadata)


def read_npy(source: Source) -> Image:
    source.choose([""])
    with source.path.open("rb") as file:
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise Refused("the file holds pickled objects, not an array of numbers")
        source.admit(shape, dtype, end=file.tell() + math.prod(shape) * dtype.itemsize)
        file.seek(0)
        data = npy.read_array(file)
        shape, dtype = _header(file) if file.peek(1).startswith(b"\x93") else (shape, dtype)
        return _annotated(data, file.read(dtype.itemsize) if dtype.kind == "S" else b"")


def write_npy(path: Path, image: Image, name: str) -> None:
    with Sink(path) as file:
        npy.write_array(file, image.data)
        if notes := _notes(image):
            npy.write_array(file, np.array(notes.encode()))


def read_npz(source: Source) -> Image:
    with zipfile.ZipFile(source.path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)
        numeric = [key for key, (shape, dtype) in headers.items() if shape and dtype.kind in "biuf"]
        if not numeric:
            raise Refused("the file is not an image: it is a ZIP archive with no NumPy array in it")
        names = [key for key in numeric if len(headers[key][0]) > 1] or numeric
        name = names[source.choose(names)]
        source.admit(*headers[name])
        with archive.open(f"{name}.npy") as file:
            image = _annotated(npy.read_array(file), archive.comment)
        image.metadata["npz_name"] = name
        return image


def write_npz(path: Path, image: Image, name: str) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        member = zipfile.ZipInfo(f"{image.metadata.get('npz_name', 'image')}.npy")
        with archive.open(member, "w", force_zip64=True) as file:
            np.save(file, image.data)
        archive.comment = _notes(image).encode()


def read_matlab(source: Source) -> Image:
    import scipy.io
    import scipy.sparse

    with source.path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise Refused("MATLAB's version 7.3 is not read; save it with save(name, 'psf', '-v7')")
        shapes = {
            name: shape
            for name, shape, kind in scipy.io.whosmat(file)
            if kind.startswith(_MATLAB_NUMBERS) and math.prod(shape) > 1
        }
        if not shapes:
            raise Refused("the file holds no numeric array outside structs and cells")
        name = list(shapes)[source.choose(list(shapes))]
        source.admit(shapes[name], np.float64)
        data = scipy.io.loadmat(file, variable_names=[name])[name]
    data = data.toarray() if scipy.sparse.issparse(data) else data
    # MATLAB puts rows and columns first, and planes after them.
    return Image(data, "YX".ljust(data.ndim, "Q"))
