"""Reading FITS, through Astropy."""

import gzip
import re
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from fastflex._support.checks import Array
from fastflex.io._dataset import IMAGE, TABLE, Dataset, Part, role_by_name, words_in
from fastflex.io._formats import FITS
from fastflex.io._handles import FileArray, opened
from fastflex.io._image import METRES, Image, record_from, samples_last, shifted_mosaic, voxel_size
from fastflex.io._lazy import Region
from fastflex.io._source import MAX_FILE_SAMPLES, Refused, Source, check_claim, require_length
from fastflex.io._views import Mapped

BLOCK_BYTES = 2880
# Extensions that are part of a WCS: distortion maps and tables of coordinates.
_WCS_EXTENSIONS = ("WCSDVARR", "D2IMARR", "WCS-TAB")
_SPECTRAL = ("FREQ", "ENER", "WAVN", "VRAD", "WAVE", "VOPT", "ZOPT", "AWAV", "VELO", "FELO")
_AXIS_TYPES = dict.fromkeys(_SPECTRAL, "E") | {"STOK": "C", "TIME": "T", "UTC": "T", "Z": "Z"}
# What observatories' pipelines put beside an image, besides what every format has.
_MAPS = "wht weight weights con ctx context samp time exp exposure expmap area wavelength coverage"
_ROLES = dict.fromkeys(_MAPS.split(), "map") | dict.fromkeys(["stat", "rms", "noise"], "error")
_ERROR_CARDS = ("EXTNAME", "UTYPE", "HDUCLAS3")
# Astropy reads parts of rows one at a time, which pays only if they are longer than this.
_LONG_ROW = 8192


def axes_of(header: Any, ndim: int) -> str:
    if len(own := str(header.get("FFAXES", ""))) == ndim:
        return own
    types = [str(header.get(f"CTYPE{n}", ""))[:4].upper() for n in range(ndim, 2, -1)]
    return "".join(_AXIS_TYPES.get(kind, "Q") for kind in types) + "YX"[-ndim:]


def _voxel_size(header: Any, axes: str) -> dict[str, Any]:
    cards = {
        axis: (header.get(f"CDELT{n}"), str(header.get(f"CUNIT{n}", "")).replace("um", "µm"))
        for n, axis in enumerate(reversed(axes), 1)
        if axis in "XYZ" and isinstance(header.get(f"CDELT{n}"), int | float)
    }
    return voxel_size({a: (abs(size), unit) for a, (size, unit) in cards.items() if unit in METRES})


def _check_complete(hdus: Any, source: Source) -> None:
    """Astropy only warns of a file that stops within a header or within its data."""
    last = hdus[-1].fileinfo()
    if last["file"].compression:
        # Only the checksum at its end shows that a gzip file is whole.
        with gzip.open(source.path) as unpacked:
            if unpacked.seek(0, 2) <= last["datLoc"] + last["datSpan"] - BLOCK_BYTES:
                raise Refused("the file is truncated: it ends within its last image or table")
        return
    # Some programs leave out the padding of the last block.
    require_length(source.path, last["datLoc"] + last["datSpan"] - BLOCK_BYTES + 1)
    with source.path.open("rb") as file:
        file.seek(last["datLoc"] + last["datSpan"])
        if file.read(8) == b"XTENSION":
            raise Refused("the file is truncated or damaged within the header of an extension")


def _mosaic(header: Any, primary: Any) -> dict[str, str]:
    header = header if "BAYERPAT" in header else primary
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    if len(pattern) != 4 or not set(pattern) <= set("RGBCMY"):
        return {}
    down, across = (int(float(header.get(f"{axis}BAYROFF") or 0)) for axis in "YX")
    return {"bayer": shifted_mosaic(pattern, down, across)}


def open_fits(path: Path) -> Any:
    """The list of a file's HDUs, which closes the file when it is closed."""
    with path.open("rb") as file:
        # Astropy seeks past the first image, which fails on a wild claim without saying why.
        if plain := file.peek(6).startswith(b"SIMPLE"):
            header = fits.Header.fromfile(file)
            if all(shape := [header[f"NAXIS{n}"] for n in range(header["NAXIS"], 0, -1)]) and shape:
                check_claim(shape, MAX_FILE_SAMPLES)
    # Given a name, Astropy goes by its suffix. Given a gzip file that is open, it never closes it.
    return fits.open(path.open("rb") if plain else path, memmap=False)


def _read_region(number: int, hdus: Any, region: Region) -> Array:
    hdu = hdus[number]
    if hdus[0].fileinfo()["file"].compression:
        # Each step back in a gzip file would start it again, so the image is read once.
        Source(Path(hdus.filename())).admit(hdu.shape, f"i{abs(hdu.header['BITPIX']) // 8}")
        return hdu.data[region]
    if hdu.shape[-1] > _LONG_ROW:
        return hdu.section[region]
    return hdu.section[*region[:-1], :][..., region[-1]]


def _image(path: Path, hdus: Any, number: int) -> Image:
    hdu = hdus[number]
    # The type depends on how Astropy scales the samples.
    corner = hdu.section[(slice(0, 1),) * len(hdu.shape)]
    data = FileArray(hdu.shape, corner.dtype, (path, open_fits), partial(_read_region, number))
    header = fits.Header(hdu.header, copy=True)
    axes = axes_of(header, data.ndim)
    metadata = {"fits_header": header, **record_from(header.get("FASTFLEX"))}
    if number:
        metadata["fits_primary_header"] = hdus[0].header.copy()
    if "S" not in axes and not (data.ndim == 3 and len(data) == 3):
        # Programs leave the card in place when they turn a mosaic into three planes.
        metadata |= _mosaic(header, hdus[0].header)
    return Image(data, axes, metadata | _voxel_size(header, axes))


def _role(hdu: Any) -> str:
    stated = str(hdu.header.get("HDUCLAS2", "")).strip().lower()
    if len(hdu.shape) < 2:
        return TABLE
    if stated in ("error", "quality"):
        return stated
    return _ROLES.get((words_in(hdu.name) or [""])[-1]) or role_by_name(hdu.name)


def _deviation(power: float, values: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.power(values, power, dtype=np.result_type(values.dtype, np.float32))


def _error_power(hdu: Any) -> float | None:
    """The power of an extension's values that is the standard deviation, if it is the whole one."""
    words = set(words_in(" ".join(str(hdu.header.get(key, "")) for key in _ERROR_CARDS)))
    if words & {"poisson", "rnoise", "flat"}:
        return None
    if words & {"ivar", "invvar", "inverse", "invmse"}:
        return -0.5
    if words & {"invrmse"}:
        return -1.0
    return 0.5 if words & {"var", "variance", "stat", "mse"} else 1.0


def _owner(hdus: Any, number: int, images: list[int]) -> int | None:
    """The image that an extension of errors or flags describes."""
    hdu = hdus[number]

    def kinship(image: int) -> tuple[bool, int, int]:
        shared = set(re.split(r"[\W_]", hdus[image].name)) & set(re.split(r"[\W_]", hdu.name))
        # Failing a version or a word in common, it is the last image before it.
        return hdus[image].ver == hdu.ver, len(shared), image if image < number else -image

    return max((i for i in images if hdus[i].shape == hdu.shape), key=kinship, default=None)


def _attach(path: Path, hdus: Any, roles: dict[int, str], parts: dict[int, Part]) -> None:
    """Give the wanted images their errors and flags."""
    images = [number for number, role in roles.items() if role == IMAGE]
    # A mask may mark good pixels or objects, but in Astropy's CCDData it marks bad ones.
    ccd_data = any("UTYPE" in hdus[n].header for n, role in roles.items() if role == "error")
    for number, role in roles.items():
        flags = role == "quality" or (role == "mask" and ccd_data)
        power = _error_power(hdus[number]) if role == "error" else None
        if (flags or power) and (owner := _owner(hdus, number, images)) in parts:
            part, image = parts[owner], _image(path, hdus, number)
            data = samples_last(replace(image, axes=part.image.axes)).data
            if power and part.error is None:
                dtype = np.result_type(data.dtype, np.float32)
                part.error = Mapped(data, partial(_deviation, power), dtype)
            elif flags and part.quality is None:
                part.quality = Mapped(data, partial(np.not_equal, 0), bool)


def read_fits(source: Source) -> Dataset:
    with opened(source.path, open_fits) as hdus:
        roles = {}
        for number, hdu in enumerate(hdus):
            if hdu.is_image and hdu.shape and all(hdu.shape) and hdu.name not in _WCS_EXTENSIONS:
                check_claim(hdu.shape, MAX_FILE_SAMPLES)
                roles[number] = _role(hdu)
        _check_complete(hdus, source)
        counts = Counter(hdu.name for hdu in hdus)
        names = [f"{h.name},{h.ver}" if h.name and counts[h.name] > 1 else h.name for h in hdus]
        wanted = [list(roles)[i] for i in source.wanted([names[number] for number in roles])]
        parts = {n: Part(names[n], _image(source.path, hdus, n), roles[n], place=n) for n in wanted}
        tables = [hdu.copy() for hdu in hdus if hdu.name in _WCS_EXTENSIONS]
        for part in parts.values():
            part.image.metadata["fits_wcs_tables"] = tables
        if source.every:
            _attach(source.path, hdus, roles, parts)
        others = [names[n] or f"extension {n}" for n in range(1, len(hdus)) if n not in roles]
        return Dataset(source.path, FITS, list(parts.values()), others if source.whole else [])
