"""HDF5, through h5py: plain datasets, Imaris's layout, and MATLAB's version 7.3."""

import glob
import importlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastflex._support.checks import Array
from fastflex._support.extras import optional
from fastflex.io._dataset import Dataset, Part, natural
from fastflex.io._formats import HDF5, MATLAB
from fastflex.io._handles import FileArray, opened, release
from fastflex.io._image import Image, axes_from_names, squeezed, voxel_size
from fastflex.io._lazy import Region, by_frames
from fastflex.io._optics import micrometres, microscope, positive
from fastflex.io._source import Refused, Source
from fastflex.io._values import PACKING, unpacked
from fastflex.io._views import Mapped, transposed

h5py = optional("h5py", "HDF5, on which MATLAB's version 7.3 is built too,")
with suppress(ImportError):
    # It adds the codecs of many detectors to h5py.
    importlib.import_module("hdf5plugin")

_IMARIS = "DataSet/ResolutionLevel 0"
# BigDataViewer's coarser levels, and its tables about them.
_DERIVED = re.compile(r"t\d{5}/s\d+/[1-9]\d*/cells|s\d+/(resolutions|subdivisions)")
_BIG_DATA_VIEWER = re.compile(r"t\d{5}/s\d+/0/cells")
# Attributes that are applied, or that only tie a dataset to others.
_USED = {*PACKING, "axistags", "axes", "DimensionOrder", "element_size_um", "DIMENSION_LABELS"}
_USED |= {"DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Coordinates", "_Netcdf4Dimid"}


def _open(path: Path) -> Any:
    return h5py.File(path, "r")


def _text(value: Any) -> str:
    """An attribute's text, which may be a string, bytes or an array of single letters."""
    pieces = np.ravel("" if value is None else value).tolist()
    if pieces and isinstance(pieces[0], bytes):
        return b"".join(pieces).decode(errors="replace")
    return "".join(map(str, pieces))


def _places(name: str, folder: Path, prefixes: str) -> list[Path]:
    """The files that HDF5 could take for a name in a link. `prefixes` names a variable."""
    listed = os.environ.get(prefixes, "").replace("${ORIGIN}", str(folder)).split(os.pathsep)
    tail = os.path.basename(name) if os.path.isabs(name) else name
    folders = (*filter(None, listed), str(folder), "")
    tried = [name] * (tail != name) + [os.path.join(at, tail) for at in folders]
    # A virtual dataset may number its sources.
    found = (glob.glob(glob.escape(each).replace("%b", "[0-9]*")) for each in tried)
    return sorted(map(Path, next(filter(None, found), [])))


def _linked(path: Path) -> tuple[list[Path], list[Path]]:
    """The HDF5 files that one names, and the files of raw samples."""
    linked: list[Path] = []
    raw: list[Path] = []

    def visit(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            linked.extend(_places(link.filename, path.parent, "HDF5_EXT_PREFIX"))
        elif isinstance(link, h5py.HardLink) and isinstance(member := file[name], h5py.Dataset):
            sources = member.virtual_sources() if member.is_virtual else ()
            for other in {source.file_name for source in sources} - {"."}:
                linked.extend(_places(other, path.parent, "HDF5_VDS_PREFIX"))
            prefix = os.fsdecode(member.id.get_access_plist().get_efile_prefix())
            raw.extend(Path(prefix, other) for other, *_ in member.external or ())

    with opened(path, _open) as file:
        file.visititems_links(visit)
    return linked, raw


def members(path: Path) -> Iterator[Path]:
    """What links, virtual datasets and external storage lead to, each before it is opened."""
    seen, waiting = {path.resolve()}, [path]
    while waiting:
        linked, raw = _linked(current := waiting.pop())
        if current != path:
            release(current)
        yield from (*linked, *raw)
        for other in linked:
            if other.resolve() not in seen and h5py.is_hdf5(other):
                seen.add(other.resolve())
                waiting.append(other)


def _check_readable(dataset: Any) -> None:
    """Refuse what HDF5 would call damaged, or would fill in without a word."""
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            codec = name.decode(errors="replace").partition(";")[0] or code
            raise Refused(f"{dataset.name} needs the codec {codec}: pip install hdf5plugin")
    folder = Path(dataset.file.filename).parent
    for link in dataset.virtual_sources() if dataset.is_virtual else ():
        if "%" not in link.file_name and not (folder / link.file_name).exists():
            raise Refused(f"{dataset.name} has its pixels in {link.file_name}, which is missing")


def _read_region(name: str, file: Any, region: Region) -> Array:
    return np.asarray(file[name][region])


def _array(source: Source, file: Any, name: str) -> FileArray:
    _check_readable(dataset := file[name])
    return FileArray(
        dataset.shape, dataset.dtype, (source.path, _open), partial(_read_region, name)
    )


def _axis_names(dataset: Any) -> Any:
    """The names of the axes, by HDF5's own labels or as ilastik and others write them."""
    if all(labels := [dimension.label for dimension in dataset.dims]):
        return labels
    with suppress(ValueError, KeyError, TypeError):
        return [axis["key"] for axis in json.loads(_text(dataset.attrs["axistags"]))["axes"]]
    stated = dataset.attrs.get("axes", dataset.attrs.get("DimensionOrder", ""))
    return [_text(name) for name in stated] if np.ndim(stated) else _text(stated)


def _attributes(owner: Any) -> dict[str, Any]:
    """Those that are texts and numbers, as JSON can hold them."""
    kept = {}
    for key in sorted(owner.attrs.keys() - _USED):
        with suppress(OSError, TypeError):
            value = np.asarray(owner.attrs[key]).tolist()
            kept[key] = json.loads(json.dumps(value, default=partial(str, errors="replace")))
    return kept


def _plain_image(source: Source, file: Any, name: str) -> Image:
    dataset = file[name]
    axes = axes_from_names(_axis_names(dataset), dataset.shape)
    # The convention of Fiji's and ilastik's plugins, in the order Z, Y, X.
    steps = np.ravel(dataset.attrs.get("element_size_um", []))
    sizes = {a: (positive(f"{n:.7g}"), "µm") for a, n in zip("XYZ", steps[::-1], strict=False)}
    if len(steps) == 3 and axes == "QYX":
        axes = "ZYX"
    data: Any = _array(source, file, name)
    if _BIG_DATA_VIEWER.fullmatch(name) and axes == "QYX":
        # Unless its setup names a type, it has unsigned samples in signed storage.
        stated = _text(getattr(file.get(name.split("/")[1]), "attrs", {}).get("dataType"))
        if data.dtype == np.int16 and stated != "int16":
            data = Mapped(data, np.uint16, np.uint16)
        axes = "ZYX"
    kept = _attributes(file) | _attributes(dataset)
    metadata = voxel_size(sizes) | ({"attributes": kept} if kept else {})
    return unpacked(Image(data, axes, metadata), dataset.attrs)


def _datasets(group: Any, seen: set[Any], prefix: str = "") -> dict[str, Any]:
    """Every dataset under a group, once, also where a link leads to another file."""
    found: dict[str, Any] = {}
    for name in sorted(group, key=natural):
        if (member := group.get(name)) is None:
            # A link to a file that is not there.
            found[prefix + name] = None
        elif member not in seen:
            seen.add(member)
            if isinstance(member, h5py.Group):
                found |= _datasets(member, seen, f"{prefix}{name}/")
            elif isinstance(member, h5py.Dataset) and not _DERIVED.fullmatch(prefix + name):
                found[prefix + name] = member
    return found


def _read_imaris(file: Any, region: Region) -> Array:
    def volume(at: tuple[int, int], rest: Region) -> Array:
        return np.asarray(file[f"{_IMARIS}/TimePoint {at[0]}/Channel {at[1]}/Data"][rest])

    return by_frames(region, 2, volume)


def _imaris_part(source: Source, file: Any) -> Part:
    def fact(group: str, key: str) -> str:
        return _text(file[group].attrs.get(key)) if group in file else ""

    def sides(level: str) -> list[int]:
        # The arrays are padded to whole chunks.
        return [int(fact(f"{level}/TimePoint 0/Channel 0", f"ImageSize{a}")) for a in "ZYX"]

    about, first = partial(fact, "DataSetInfo/Image"), file[f"{_IMARIS}/TimePoint 0"]
    _check_readable(stored := first["Channel 0/Data"])
    shape = (len(file[_IMARIS]), len(first), *sides(_IMARIS))
    sizes = {}
    for n, axis in enumerate("XYZ"):
        length = float(about(f"ExtMax{n}") or 0) - float(about(f"ExtMin{n}") or 0)
        sizes[axis] = positive(abs(length) / shape[-1 - n]), about("Unit") or "µm"
    channels = [
        {
            "name": fact(group, "Name"),
            "emission": micrometres(fact(group, "LSMEmissionWavelength").removesuffix("nm")),
            "excitation": micrometres(fact(group, "LSMExcitationWavelength").removesuffix("nm")),
        }
        for group in (f"DataSetInfo/Channel {number}" for number in range(shape[1]))
    ]
    optics = microscope(
        channels,
        na=about("NumericalAperture") or fact("DataSetInfo/Channel 0", "NumericalAperture"),
        index=fact("DataSetInfo/Channel 0", "RefractionIndexImmersion"),
        magnification=about("LensPower"),
        modes=[about("MicroscopeMode")],
    )
    data = FileArray(shape, stored.dtype, (source.path, _open), _read_imaris)
    image = squeezed(Image(data, "TCZYX", voxel_size(sizes) | optics))
    coarser = [f"DataSet/ResolutionLevel {n}" for n in range(1, len(file["DataSet"]))]
    levels = [(*image.data.shape[:-2], *sides(level)[1:]) for level in coarser]
    return Part("", image, levels=levels)


def read_hdf5(source: Source) -> Dataset:
    with opened(source.path, _open) as file:
        if _IMARIS in file:
            source.choose([""])
            others = ["Imaris's spots and surfaces"] * ("Scene" in file or "Scene8" in file)
            return Dataset(source.path, HDF5, [_imaris_part(source, file)], others)
        found = _datasets(file, {file["/"]})
        names = [n for n, d in found.items() if d is not None and d.ndim > 1 and d.size]
        names = [name for name in names if found[name].dtype.kind in "biuf"]
        if isinstance(source.index, str):
            source = replace(source, index=source.index.lstrip("/"))
        wanted = [names[i] for i in source.wanted(names)]
        parts = [Part(name, _plain_image(source, file, name)) for name in wanted]
    others = sorted(found.keys() - set(names), key=natural)
    return Dataset(source.path, HDF5, parts, others if source.whole else [])


def read_matlab_hdf5(source: Source) -> Dataset:
    with opened(source.path, _open) as file:
        variables = [name for name in file if not name.startswith("#")]
        names = [name for name in variables if _is_matlab_array(file[name])]
        if not names:
            raise Refused("the file holds no numeric array outside structs and cells")
        parts = []
        for name in (names[i] for i in source.wanted(names)):
            # MATLAB's first axis is its fastest, and is the rows.
            stored = _array(source, file, name)
            data = transposed(stored, range(stored.ndim)[::-1])
            parts.append(Part(name, Image(data, "YX".ljust(data.ndim, "Q"))))
    others = [name for name in variables if name not in names]
    return Dataset(source.path, MATLAB, parts, others if source.whole else [])


def _is_matlab_array(member: Any) -> bool:
    kind = _text(member.attrs.get("MATLAB_class", "double"))
    numeric = kind.startswith(("double", "single", "logical", "int", "uint"))
    return numeric and isinstance(member, h5py.Dataset) and member.ndim > 1 and member.size > 1
