"""The options of ``fastflex deblur``."""

import argparse
import glob
import math
import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

# Every other option is a setting: it stands in the record, and a rerun compares it. The first four
# have entries of their own there. List one here only if it cannot change a byte of any result.
_NOT_SETTINGS = {"inputs", "psf", "mask", "output", "save_psf", "preview", "report", "overwrite"}
_NOT_SETTINGS |= {"progress", "threads", "shard", "scheduler", "recursive", "follow_links"}
_NOT_SETTINGS |= {"diagnostics"}
#: The settings that are passed on to `deblur` as they are.
DEBLUR_OPTIONS: tuple[str, ...] = ("strength", "noise", "noise_model", "boundary", "nonnegative")
DEBLUR_OPTIONS += ("gain", "offset", "outliers")
DTYPES = ("uint8", "uint16", "uint32", "int16", "int32", "float32", "float64")


def _value(wanted: str, parse: Callable[[str], Any], valid: Callable[[Any], Any]) -> Any:
    def checked(text: str) -> Any:
        try:
            if valid(value := parse(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return checked


def _index(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?\d+", text) else text


_PATH = _value("a path", lambda text: text and Path(text), bool)
_NUMBER = _value("a number", float, math.isfinite)
_COUNT = _value("a whole number of at least 1", int, lambda n: n >= 1)
_CHUNK = _value("a whole number of at least 16", int, lambda n: n >= 16)
_GAMMA = _value(
    "srgb or a positive exponent, such as 2.2",
    lambda text: "srgb" if text.lower() == "srgb" else float(text),
    lambda gamma: gamma == "srgb" or 0 < gamma < math.inf,
)
_SHARD = _value(
    "I/N with I from 0 to N-1, such as 0/4",
    lambda text: tuple(map(int, text.split("/"))),
    lambda pair: len(pair) == 2 and 0 <= pair[0] < pair[1],
)
_TILES = _value(
    "counts of tiles, such as 3x3 or 2x3x3",
    lambda text: list(map(int, [text] * 2 if text.isdecimal() else re.split("[xX×,]", text))),
    lambda counts: len(counts) in (2, 3) and min(counts) > 0,
)
_AXES = _value(
    "a letter for each axis, with one Y and one X, such as ZYX, YXS or TCYX",
    str.upper,
    lambda axes: (
        re.fullmatch("[A-Z]+", axes)
        and axes.count("Y") == axes.count("X") == 1
        and all(axes.count(letter) <= 1 for letter in "ZCS")
    ),
)


def _add_restoration(add: Callable[..., Any]) -> None:
    add(
        "--strength",
        type=_NUMBER,
        default=1.0,
        metavar="X",
        help="above 1 is smoother, below 1 sharper (default: 1)",
    )
    add(
        "--noise",
        type=_NUMBER,
        metavar="SIGMA",
        help="standard deviation, in the image's units (default: FITS errors, or estimated)",
    )
    add(
        "--noise-model",
        choices=("auto", "gaussian", "poisson"),
        default="auto",
        help="poisson for photon counts (default: auto, which may grow with the signal)",
    )
    add(
        "--gain",
        type=_NUMBER,
        metavar="G",
        help="photons for one unit of the image (default: the file's, if the noise agrees)",
    )
    add("--offset", type=_NUMBER, metavar="X", help="the value of no light (default: likewise)")
    add(
        "--no-outliers",
        action="store_false",
        dest="outliers",
        help="trust every pixel that is not masked or clipped",
    )
    add(
        "--rgb",
        action=argparse.BooleanOptionalAction,
        help="restore the channels together, as colours (default: in JPEG, PNG and the like)",
    )
    add(
        "--gamma",
        type=_GAMMA,
        metavar="G",
        help="the encoding: an exponent or srgb (default: srgb for JPEG and if tagged so, else 1)",
    )
    add(
        "--boundary",
        choices=("unknown", "periodic", "reflect", "zero"),
        default="unknown",
        help="the scene beyond the frame (default: unknown, and estimated)",
    )
    add("--nonnegative", action="store_true", help="allow no negative values")
    add("--mask", type=_PATH, metavar="FILE", help="an image that is non-zero on pixels to ignore")


def _add_reading(add: Callable[..., Any]) -> None:
    add("--recursive", action="store_true", help="read subfolders too, and mirror them")
    add(
        "--planes",
        action="store_true",
        default=None,
        help="read the files of each folder as the planes of one volume",
    )
    add(
        "--index",
        type=_index,
        metavar="N",
        help="one image of a file that holds several: from 0, or a name (default: all)",
    )
    add("--axes", type=_AXES, help="the input's axes, such as ZYX, where the file does not say")
    add("--channel-axis", type=int, metavar="N", help="the axis that holds channels, likewise")
    add(
        "--follow-links",
        action="store_true",
        help="let an input draw on files that lie outside its folder",
    )


def _add_psf(add: Callable[..., Any]) -> None:
    add(
        "--psf",
        action="append",
        help="a file, a formula, points[:FILE], widefield or confocal; once, or once for each "
        "channel (default: found from each picture)",
    )
    add(
        "--refine-psf",
        action="store_true",
        default=None,
        help="mend the PSF that --psf gives, from each input",
    )
    add(
        "--save-psf",
        metavar="PATH",
        help="save the PSF that was used: a file; or a folder, for several inputs",
    )
    add(
        "--psf-grid",
        type=_TILES,
        metavar="RxC",
        help="with points, a PSF for each of these tiles: 3x3, ZxYxX in a volume, or 1x1 for "
        "one PSF (default: a grid if one PSF does not fit)",
    )
    add("--psf-index", type=_index, metavar="N", help="which image of the PSF's file")
    add(
        "--no-prepare-psf",
        action="store_false",
        dest="prepare_psf",
        help="use the PSF as it is (default: unless --boundary is given, a flat and noisy "
        "background is removed, and one symmetric peak is centred)",
    )
    add(
        "--subtract-psf-background",
        action="store_true",
        help="remove the level of the PSF's rim, whatever it looks like",
    )
    add("--centre-psf", action="store_true", help="centre the PSF's peak, whatever its shape")


def _add_writing(add: Callable[..., Any]) -> None:
    add(
        "--dtype",
        choices=DTYPES,
        metavar="T",
        help=f"{', '.join(DTYPES)} (default: floats, and the input's depth for a photograph)",
    )
    add(
        "--preview",
        type=_PATH,
        metavar="PNG",
        help="save a picture of the first input: before, after, residual and pixels set aside",
    )
    add(
        "--diagnostics",
        type=_PATH,
        metavar="FOLDER",
        help="save NAME.residual.tif, in deviations of the noise, and NAME.set-aside.tif",
    )
    add("--report", type=_PATH, metavar="JSONL", help="append one line of JSON for each input")
    add(
        "--overwrite",
        action="store_true",
        help="replace files that are not this release's result for this input and these settings",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=None,
        help="show a progress bar (default: on a terminal)",
    )


def _add_running(add: Callable[..., Any]) -> None:
    add(
        "--threads",
        type=_COUNT,
        metavar="N",
        help="cores to use (default: all that are allowed; on Dask, 1 for each task)",
    )
    add(
        "--shard",
        type=_SHARD,
        metavar="I/N",
        help="do only part I of N of the inputs, or of one large input, counted from 0",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="run on a Dask cluster: tcp://HOST:PORT or a scheduler file",
    )
    add(
        "--chunk",
        type=_CHUNK,
        metavar="N",
        help="save memory by restoring chunks of N pixels a side (default: only Zarr to Zarr)",
    )


class _Wildcards(argparse.Action):
    """Expands * and ? in paths, which the shells of Windows leave to each program."""

    def __call__(self, parser: Any, namespace: Any, paths: Any, option: Any = None) -> None:
        found: list[Path] = []
        for path in paths:
            matches = [] if os.path.lexists(path) else glob.glob(str(path).replace("[", "[[]"))
            found += sorted(map(Path, matches)) or [path]
        setattr(namespace, self.dest, found)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add all the arguments."""
    add = parser.add_argument
    add(
        "inputs", nargs="+", type=_PATH, action=_Wildcards, metavar="INPUT",
        help="image files, or folders of them",
    )  # fmt: skip
    add(
        "-o", "--output", required=True, help="a file; or a folder, in which files keep their names"
    )
    _add_psf(parser.add_argument_group("the blur").add_argument)
    _add_restoration(parser.add_argument_group("restoration").add_argument)
    _add_reading(parser.add_argument_group("reading").add_argument)
    _add_writing(parser.add_argument_group("writing").add_argument)
    _add_running(parser.add_argument_group("running").add_argument)


@cache
def default_settings() -> dict[str, Any]:
    """The name and default of each setting."""
    add_options(parser := argparse.ArgumentParser())
    defaults = vars(parser.parse_args(["input", "-o", "output"]))
    return {key: value for key, value in defaults.items() if key not in _NOT_SETTINGS}
