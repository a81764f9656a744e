"""Reading FITS, through Astropy."""

import gzip
import math
import re
from collections import ChainMap, Counter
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
from fastflex.io._image import (
    METRES,
    Image,
    record_from,
    samples_last,
    shifted_mosaic,
    unit_symbol,
    voxel_size,
)
from fastflex.io._lazy import Region
from fastflex.io._optics import detectors, finite, positive
from fastflex.io._source import MAX_FILE_SAMPLES, Refused, Source, check_claim, require_length
from fastflex.io._views import Mapped, mapped

BLOCK_BYTES = 2880
# Extensions that are part of a WCS: distortion maps and tables of coordinates.
_WCS_EXTENSIONS = ("WCSDVARR", "D2IMARR", "WCS-TAB")
_SPECTRAL = ("FREQ", "ENER", "WAVN", "VRAD", "WAVE", "VOPT", "ZOPT", "AWAV", "VELO", "FELO")
_AXIS_TYPES = dict.fromkeys(_SPECTRAL, "E") | {"STOK": "C", "TIME": "T", "UTC": "T", "Z": "Z"}
# What observatories' pipelines put beside an image, besides what every format has.
_MAPS = "wht weight weights con ctx context samp time exp exposure expmap area wavelength coverage"
_MAPS += " wmap"
_ROLES = dict.fromkeys(_MAPS.split(), "map") | dict.fromkeys(["stat", "rms", "noise"], "error")
_ERROR_CARDS = ("EXTNAME", "UTYPE", "HDUCLAS3")
# JWST's flags DO_NOT_USE and NON_SCIENCE. Its others tell of what the pipeline has dealt with.
_JWST_UNUSABLE = 1 | 512
# Cameras for amateurs have electrons per unit in EGAIN, and a mere setting in GAIN.
_GAIN_CARDS = ("EGAIN", "GAIN", "CCDGAIN", "ATODGAIN")
_OFFSET_CARDS = ("BIASLEV", "BIASLVL", "BIAS", "BLKLEVEL", "OFFSET")
_ARCSECONDS = {"": 3600, "deg": 3600, "degree": 3600, "arcmin": 60, "arcsec": 1, "mas": 1e-3}
# Astropy reads parts of rows one at a time, which pays only if they are longer than this.
_LONG_ROW = 8192


def axes_of(header: Any, ndim: int) -> str:
    if len(own := str(header.get("FFAXES", ""))) == ndim:
        return own
    types = [str(header.get(f"CTYPE{n}", ""))[:4].upper() for n in range(ndim, 2, -1)]
    return "".join(_AXIS_TYPES.get(kind, "Q") for kind in types) + "YX"[-ndim:]


def _voxel_size(header: Any, axes: str) -> dict[str, Any]:
    cards = {
        axis: (header.get(f"CDELT{n}"), unit_symbol(str(header.get(f"CUNIT{n}", ""))))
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


def _stated(cards: Any, *keys: str) -> float | None:
    """The first of these cards that is a number."""
    numbers = (finite(cards.get(key)) for key in keys if not isinstance(cards.get(key), bool))
    return next((number for number in numbers if number is not None), None)


def _pixel_scale(cards: Any) -> list[float | None]:
    """The arcseconds that a pixel spans along Y and X: by the WCS, or as PSF makers state it."""
    unit = _ARCSECONDS.get(str(cards.get("CUNIT1", "")).strip().lower(), 0)
    sides = []
    for n in (2, 1):
        column = [_stated(cards, f"CD{m}_{n}") or 0 for m in (1, 2)]
        if not any(column):
            turn = [_stated(cards, f"PC{m}_{n}") for m in (1, 2)]
            turn = turn if any(turn) else [n == 1, n == 2]
            column = [(_stated(cards, f"CDELT{m}") or 0) * (turn[m - 1] or 0) for m in (1, 2)]
        # A step of a degree or more is the default, or counts something else.
        side = positive(math.hypot(*column), unit)
        sides.append(side if side and side < 3600 else None)
    return sides if all(sides) else [positive(_stated(cards, "PIXELSCL", "PIXSCALE"))] * 2


def _sensor(cards: Any) -> dict[str, Any]:
    """The metadata on the detector, on the order of the rows, and on the sampling of the sky."""
    facts = detectors([(_stated(cards, *_GAIN_CARDS), _stated(cards, *_OFFSET_CARDS))])
    if (order := str(cards.get("ROWORDER", "")).strip().upper()) in ("TOP-DOWN", "BOTTOM-UP"):
        facts["row_order"] = order
    if all(sides := _pixel_scale(cards)):
        facts["pixel_scale"] = dict(zip("YX", sides, strict=True))
    # In POPPY's PSFs, OVERSAMP may be that of a Fourier transform, unless they have been binned.
    if (factor := positive(_stated(cards, "OVERSAMP"))) and factor != 1:
        facts["oversampling"] = positive(_stated(cards, "DET_SAMP")) or factor
    return facts


def _mosaic(cards: Any, rows: int, order: str | None) -> dict[str, str]:
    pattern = str(cards.get("BAYERPAT", "")).strip().upper()
    if len(pattern) < 4 or not set(pattern) <= set("RGBCMY"):
        return {"mosaic": "X-Trans"} if pattern.replace("-", "") == "XTRANS" else {}
    if len(pattern) > 4:
        return {"mosaic": "X-Trans" if len(pattern) == 36 else pattern}
    down, across = (int(_stated(cards, f"{axis}BAYROFF") or 0) for axis in "YX")
    # The pattern is that of the picture's top rows.
    return {"bayer": shifted_mosaic(pattern, down + (rows - 1) * (order == "BOTTOM-UP"), across)}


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


def _blanked(blank: float, values: Array) -> Array:
    return np.where(values == blank, np.float32("nan"), values)


def _image(path: Path, hdus: Any, number: int) -> Image:
    hdu = hdus[number]
    # The type depends on how Astropy scales the samples.
    corner = hdu.section[(slice(0, 1),) * len(hdu.shape)]
    data: Any = FileArray(hdu.shape, corner.dtype, (path, open_fits), partial(_read_region, number))
    header = fits.Header(hdu.header, copy=True)
    if data.dtype.kind in "iu" and (blank := _stated(header, "BLANK")) is not None:
        # Only recent releases of Astropy apply it to unsigned integers.
        blanked = partial(_blanked, blank + (_stated(header, "BZERO") or 0))
        data = mapped(data, blanked, np.result_type(data.dtype, np.float32))
    axes = axes_of(header, data.ndim)
    metadata = {"fits_header": header, **record_from(header.get("FASTFLEX"))}
    if number:
        metadata["fits_primary_header"] = hdus[0].header.copy()
    cards = ChainMap(header, hdus[0].header)
    metadata |= _sensor(cards)
    if "S" not in axes and data.ndim > 1 and not (data.ndim == 3 and len(data) == 3):
        # Programs leave the card in place when they turn a mosaic into three planes.
        metadata |= _mosaic(cards, data.shape[-2], metadata.get("row_order"))
    return Image(data, axes, metadata | _voxel_size(header, axes))


def _role(hdu: Any) -> str:
    stated = str(hdu.header.get("HDUCLAS2", "")).strip().lower()
    if len(hdu.shape) < 2:
        return TABLE
    if stated in ("error", "quality"):
        return stated
    return _ROLES.get((words_in(hdu.name) or [""])[-1]) or role_by_name(hdu.name)


def _is_jwst(hdus: Any) -> bool:
    return str(hdus[0].header.get("TELESCOP", "")).strip().upper() == "JWST"


def _flagged(bits: int | None, flags: Array) -> Array:
    return (flags if bits is None else np.nan_to_num(flags).astype(np.int64) & bits) != 0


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
                bits = _JWST_UNUSABLE if role == "quality" and _is_jwst(hdus) else None
                part.quality = Mapped(data, partial(_flagged, bits), bool)


def read_fits(source: Source) -> Dataset:
    with opened(source.path, open_fits) as hdus:
        roles = {}
        for number, hdu in enumerate(hdus):
            if hdu.is_image and hdu.shape and all(hdu.shape) and hdu.name not in _WCS_EXTENSIONS:
                check_claim(hdu.shape, MAX_FILE_SAMPLES)
                roles[number] = _role(hdu)
        _check_complete(hdus, source)
        if _is_jwst(hdus) and any(hdus[number].name == "SCI" for number in roles):
            # Its pipeline puts many kinds of correction beside the one kind of image.
            roles |= {n: "map" for n in roles if roles[n] == IMAGE and hdus[n].name != "SCI"}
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
