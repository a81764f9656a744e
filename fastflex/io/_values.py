"""What stored numbers stand for: packed and calibrated values, and the mark of no data."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fastflex._support.checks import Array
from fastflex.io._image import Image
from fastflex.io._optics import finite
from fastflex.io._source import Refused
from fastflex.io._views import mapped

# The attributes of the Climate and Forecast conventions, which NetCDF and xarray follow.
PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
# ImageJ's calibration functions, by their numbers in its class CurveFitter.
_FUNCTIONS: dict[int, Any] = {
    **dict.fromkeys(range(4), lambda x, *terms: np.polynomial.polynomial.polyval(x, terms)),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * np.maximum(x, 0.5)),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
}
_NO_FUNCTION = 20


def holds(dtype: Any, value: float) -> bool:
    """Whether a type has this value, or for floats one that it rounds to."""
    if np.dtype(dtype).kind == "f":
        return abs(value) <= float(np.finfo(dtype).max)
    if np.dtype(dtype).kind == "b" or not float(value).is_integer():
        return False
    return bool(np.iinfo(dtype).min <= value <= np.iinfo(dtype).max)


def no_data(stated: Any, dtype: Any) -> dict[str, Any]:
    """The metadata for a declared value of no data, if the type has it."""
    value, largest = finite(stated), float(np.finfo("f4").max)
    if value and dtype == np.float32 and math.isclose(abs(value), largest, rel_tol=1e-5):
        # Programs print float32's end with too few digits.
        value = math.copysign(largest, value)
    return {"nodata": value} if value is not None and holds(dtype, value) else {}


def _unpack(scale: float, offset: float, nodata: float, stored: Array) -> Array:
    return np.where(stored == nodata, np.nan, stored.astype(float) * scale + offset)


def unpacked(image: Image, attributes: Mapping[str, Any]) -> Image:
    """The image with its attributes of `PACKING` applied."""
    scale, offset, fill, missing = (finite(attributes.get(key)) for key in PACKING)
    declared = no_data(missing if fill is None else fill, image.data.dtype)
    if scale in (None, 1) and not offset:
        return Image(image.data, image.axes, image.metadata | declared)
    unpack = partial(_unpack, scale or 1, offset or 0, declared.get("nodata", math.nan))
    return Image(mapped(image.data, unpack, float), image.axes, image.metadata)


def calibrated(data: Any, fields: Mapping[str, Any]) -> Any:
    """The values that ImageJ shows for grey levels, given the fields of its description."""
    number = fields.get("cf", _NO_FUNCTION)
    if number == _NO_FUNCTION or data.dtype.name not in ("uint8", "uint16"):
        return data
    if number not in _FUNCTIONS:
        raise Refused(f"ImageJ's calibration function {number} is not read; save it as 32-bit")
    terms = [float(fields[f"c{n}"]) for n in range(5) if f"c{n}" in fields]
    with np.errstate(all="ignore"):
        table = _FUNCTIONS[number](np.arange(np.iinfo(data.dtype).max + 1.0), *terms)
    dtype = np.int16 if (number, terms) == (0, [-32768, 1]) else np.float32
    return mapped(data, partial(np.take, table.astype(dtype)), dtype)
