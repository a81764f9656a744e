"""``fastflex deblur``: its options and its help."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_DESCRIPTION = """\
Restore blurred images: TIFF, PNG, JPEG, FITS, NumPy or Zarr. The noise and the
regularisation are estimated from each image. Z is restored as a volume if the
PSF is one, channels and time points one by one, and alpha is left alone."""

_EPILOG = """\
PSF formulas, with lengths in pixels:
  gaussian:SIGMA   gaussian:SY,SX   gaussian:SZ,SY,SX   disk:RADIUS
  motion:LENGTH,DEGREES (anticlockwise from horizontal)   moffat:FWHM,BETA

examples:
  fastflex deblur photo.jpg --psf motion:15,30 -o sharp.jpg --preview check.png
  fastflex deblur m51.fits --psf star.fits --mask bad.fits -o m51-sharp.fits
  fastflex deblur stacks/ --psf bead.tif --noise-model poisson -o restored/
  fastflex deblur stacks/ --psf bead.tif -o restored/ --shard 3/16
  fastflex deblur big.zarr --psf gaussian:3,1.2,1.2 -o out.zarr --scheduler s.json

A run that was stopped can be started again: it skips what is finished.
Exit status: 0 all done, 1 an input failed, 2 a wrong call."""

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
_SHARD = _value(
    "I/N with I from 0 to N-1, such as 0/4",
    lambda text: tuple(map(int, text.split("/"))),
    lambda pair: len(pair) == 2 and 0 <= pair[0] < pair[1],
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
        help="standard deviation, in the image's units (default: estimated)",
    )
    add(
        "--noise-model",
        choices=("gaussian", "poisson"),
        default="gaussian",
        help="poisson if the image holds photon counts (default: gaussian)",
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
    add(
        "--index",
        type=_index,
        metavar="N",
        help="which image of a file that holds several: from 0, or a name",
    )
    add("--axes", type=_AXES, help="the input's axes, such as ZYX, where the file does not say")
    add("--channel-axis", type=int, metavar="N", help="the axis that holds channels, likewise")
    add("--psf-index", type=_index, metavar="N", help="which image of the PSF's file")
    add(
        "--subtract-psf-background",
        action="store_true",
        help="remove the camera's offset and noise floor from the PSF",
    )
    add("--centre-psf", action="store_true", help="move the PSF's peak to its centre")


def _add_writing(add: Callable[..., Any]) -> None:
    add(
        "--dtype",
        choices=DTYPES,
        metavar="T",
        help=f"{', '.join(DTYPES)} (default: float32, and the input's depth for PNG and JPEG)",
    )
    add(
        "--preview",
        type=_PATH,
        metavar="PNG",
        help="save a before-and-after picture of the first input",
    )
    add("--report", type=_PATH, metavar="JSONL", help="append one line of JSON for each input")
    add(
        "--overwrite",
        action="store_true",
        help="replace files that are not this input's result with these settings",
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
        help="do only part I of N of the inputs, counted from 0",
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


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "deblur",
        help="restore blurred images, from one file to a cluster's worth",
        usage="%(prog)s INPUT... --psf PSF -o OUTPUT [options]",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        # An abbreviation that works today would break when an option is added.
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("inputs", nargs="+", type=_PATH, metavar="INPUT", help="image files, or folders of them")
    add("--psf", required=True, help="the blur: an image, a text table, a .mat file or a formula")
    add(
        "-o", "--output", required=True, help="a file; or a folder, in which files keep their names"
    )
    _add_restoration(parser.add_argument_group("restoration").add_argument)
    _add_reading(parser.add_argument_group("reading").add_argument)
    _add_writing(parser.add_argument_group("writing").add_argument)
    _add_running(parser.add_argument_group("running").add_argument)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Restore the inputs."""
    from fastflex._cli.batch import run_batch

    return run_batch(arguments)
