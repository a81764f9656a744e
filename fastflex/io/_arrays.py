"""NumPy's and MATLAB's files of bare arrays. Nothing in them is unpickled.

The axes, voxel size and record are one string of JSON, put where `numpy.load` does not look: in a
second array after the image in a .npy file, and in the archive's comment in a .npz file.
"""

import json
import math
import shutil
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fastflex._support.checks import Array
from fastflex.io._dataset import IMAGE, Dataset, Part
from fastflex.io._formats import HDF5, MATLAB, NPY, NPZ
from fastflex.io._handles import FileArray
from fastflex.io._image import Image, guess_axes
from fastflex.io._lazy import RawArray, blocks
from fastflex.io._sink import Sink
from fastflex.io._source import MAX_FILE_SAMPLES, Refused, Source, check_claim, require_length
from fastflex.io._views import transposed

_KEPT = ("spacing", "units", "alpha", "fastflex")
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint", "sparse")
# The most that a ZIP archive's comment holds.
_COMMENT_BYTES = 65535


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """An array's shape, whether it is in Fortran order, and its type."""
    old = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)


def _notes(image: Image) -> dict[str, Any]:
    """What the array itself does not say, which may be nothing."""
    notes = {key: image.metadata[key] for key in _KEPT if key in image.metadata}
    plain = not notes and image.axes == guess_axes(image.data.shape)
    return {} if plain else {"format": 1, "axes": image.axes, **notes}


def _parsed(text: bytes) -> dict[str, Any]:
    return json.loads(text) if text.startswith(b'{"format": 1, "axes"') else {}


def _annotated(data: Any, notes: dict[str, Any]) -> Image:
    axes = notes.get("axes", "")
    metadata = {key: notes[key] for key in _KEPT if key in notes}
    return Image(data, axes if len(axes) == data.ndim else guess_axes(data.shape), metadata)


def _write_array(file: Any, data: Any) -> None:
    header = {"descr": npy.dtype_to_descr(data.dtype), "fortran_order": False, "shape": data.shape}
    npy.write_array_header_1_0(file, header)
    for region in blocks(data.shape):
        file.write(data[region].tobytes())


def read_npy(source: Source) -> Dataset:
    source.choose([""])
    with source.path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        if dtype.hasobject:
            raise Refused("the file holds pickled objects, not an array of numbers")
        check_claim(shape, MAX_FILE_SAMPLES)
        order = range(len(shape))[:: -1 if fortran else 1]
        data = RawArray(source.path, file.tell(), [shape[axis] for axis in order], dtype)
        require_length(source.path, file.seek(data.nbytes, 1))
        dtype = _header(file)[2] if file.peek(1).startswith(b"\x93") else dtype
        notes = _parsed(file.read(dtype.itemsize) if dtype.kind == "S" else b"")
    return Dataset(source.path, NPY, [Part("", _annotated(transposed(data, order), notes))])


def write_npy(path: Path, dataset: Dataset, name: str) -> None:
    image = dataset.parts[0].image
    with Sink(path) as file:
        _write_array(file, image.data)
        if notes := _notes(image):
            npy.write_array(file, np.array(json.dumps(notes).encode()))


def _load_member(path: Path, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
    Source(path).admit(shape, dtype)
    with np.load(path) as arrays:
        return np.asarray(arrays[f"{name}.npy"])


def read_npz(source: Source) -> Dataset:
    with zipfile.ZipFile(source.path) as archive:
        headers, members, notes = {}, archive.namelist(), _parsed(archive.comment)
        for member in members:
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)[::2]
    numeric = [key for key, (shape, dtype) in headers.items() if shape and dtype.kind in "biuf"]
    if not numeric:
        raise Refused("the file is not an image: it is a ZIP archive with no NumPy array in it")
    names = [key for key in numeric if len(headers[key][0]) > 1] or numeric
    parts = []
    for name in (names[i] for i in source.wanted(names)):
        data = FileArray(*headers[name], (source.path, _load_member, name, *headers[name]))
        own = notes["arrays"].get(name, {}) if "arrays" in notes else notes
        image = _annotated(data, {key: notes[key] for key in notes.keys() & {"fastflex"}} | own)
        image.metadata["npz_name"] = name
        parts.append(Part(name, image, place=f"{name}.npy"))
    others = [name for member in members if (name := member.removesuffix(".npy")) not in names]
    return Dataset(source.path, NPZ, parts, others if source.whole else [])


def _comment(dataset: Dataset, names: list[str]) -> bytes:
    """The notes on the first image and, if there are other arrays, those on each under "arrays"."""
    notes = _notes(first := dataset.images[0].image)
    if len(names) > 1:
        each = {name: _notes(part.image) for name, part in zip(names, dataset.parts, strict=True)}
        for own in each.values():
            own.pop("fastflex", None)
        notes = {"format": 1, "axes": first.axes, **notes, "arrays": each}
        if len(json.dumps(notes)) > _COMMENT_BYTES:
            del notes["arrays"]
    return json.dumps(notes).encode() if notes else b""


def write_npz(path: Path, dataset: Dataset, name: str) -> None:
    several = len(dataset.parts) > 1
    names = [
        p.image.metadata.get("npz_name", p.name if several else "image") for p in dataset.parts
    ]
    with zipfile.ZipFile(path, "w") as archive, ExitStack() as stack:
        parts = {f"{name}.npy": part for name, part in zip(names, dataset.parts, strict=True)}
        origin = None
        if dataset.whole and dataset.kind is NPZ:
            origin = stack.enter_context(zipfile.ZipFile(dataset.path))
        for member in origin.namelist() if origin else parts:
            with archive.open(zipfile.ZipInfo(member), "w", force_zip64=True) as file:
                if origin and (member not in parts or parts[member].role != IMAGE):
                    with origin.open(member) as original:
                        shutil.copyfileobj(original, file)
                else:
                    _write_array(file, parts[member].image.data)
        archive.comment = _comment(dataset, names)


def _is_hdf5(path: Path) -> bool:
    import scipy.io

    with path.open("rb") as file:
        return bool(scipy.io.matlab.matfile_version(file)[0] == 2)


def matlab_members(path: Path) -> Iterable[Path]:
    return HDF5.function("members")(path) if _is_hdf5(path) else ()


def read_matlab(source: Source) -> Dataset:
    import scipy.io
    import scipy.sparse

    if _is_hdf5(source.path):
        from fastflex.io._instruments.hdf5 import read_matlab_hdf5

        return read_matlab_hdf5(source)
    with source.path.open("rb") as file:
        listed = scipy.io.whosmat(file)
        shapes = {
            name: shape
            for name, shape, kind in listed
            if kind.startswith(_MATLAB_NUMBERS) and math.prod(shape) > 1
        }
        if not shapes:
            raise Refused("the file holds no numeric array outside structs and cells")
        parts = []
        for name in (list(shapes)[i] for i in source.wanted(list(shapes))):
            source.admit(shapes[name], np.float64)
            data = scipy.io.loadmat(file, variable_names=[name])[name]
            data = data.toarray() if scipy.sparse.issparse(data) else data
            # MATLAB puts rows and columns first, and planes after them.
            parts.append(Part(name, Image(data, "YX".ljust(data.ndim, "Q"))))
    others = [name for name, *_ in listed if name not in shapes]
    return Dataset(source.path, MATLAB, parts, others if source.whole else [])
