"""``fastflex compare``: race the schedules on the paper's experiment."""

import argparse
import math
import os
import sys
from pathlib import Path
from typing import Any

from fastflex._cli.console import UsageError, complain, explain, progress_bar, say
from fastflex._support.extras import optional

_DESCRIPTION = """\
Blur a sharp picture as the FLEX-BC-PG paper does, and race the schedules to one
objective. Prints a table of times, and saves the curves in race.csv, and the
pictures race.png, restored.png and gradients.png. Those need the extra "plot".

IMAGE is made grey, scaled from 0 to 1 and reduced to at most 1024 pixels a side.
The target, but for the paper's own setting, is 0.01% above the objective of 200
forward-backward steps."""
_SAVED = ("race.csv", "race.png", "restored.png", "gradients.png")


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "compare",
        help="race the schedules, by default on the paper's experiment",
        description=_DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("image", nargs="?", type=Path, metavar="IMAGE", help="a sharp picture (default: cameraman)")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("comparison"),
        metavar="FOLDER",
        help="where the files go (default: %(default)s)",
    )
    add("--psf", help="a file, or a formula such as disk:6 (default: the paper's Gaussian)")
    add("--noise", type=float, default=0.01, metavar="SIGMA", help="default: %(default)s")
    add("--wavelet", default="haar", metavar="NAME", help="an orthogonal one (default: haar)")
    add("--levels", type=int, default=1, metavar="COUNT", help="decompositions (default: 1)")
    parser.set_defaults(run=run)


def _setting(arguments: argparse.Namespace, psf_file: Path | None) -> Any:
    from fastflex._cli.formulas import FORMULAS, evaluate
    from fastflex._cli.psf_file import read_psf
    from fastflex._experiment import setting
    from fastflex._imaging.operators import Wavelet
    from fastflex.io._source import Source

    psf = setting.PSF
    if psf_file:
        psf = read_psf(Source(psf_file)).data
    elif arguments.psf is not None:
        if arguments.psf.lower().partition(":")[0] not in FORMULAS:
            formulas = ", ".join(usage.split(", ")[0] for _, _, usage in FORMULAS.values())
            raise ValueError(
                f"the PSF {arguments.psf!r} is neither a file nor a formula: {formulas}"
            )
        psf = evaluate(arguments.psf)
    if psf.ndim != 2:
        raise ValueError(f"--psf has shape {psf.shape}, but the experiment needs one plane")
    if not 0 <= arguments.noise < math.inf:
        raise ValueError(f"--noise must be finite and not negative, not {arguments.noise}")
    psf = psf if arguments.psf is None else psf / psf.sum()
    chosen = setting.Setting(psf, arguments.noise, arguments.wavelet, arguments.levels)
    Wavelet((setting.SMALLEST,) * 2, chosen.wavelet, chosen.levels)  # It checks them.
    return chosen


def _prepare_folder(folder: Path) -> bool:
    """Make the folder before the race is run. Return whether there will be pictures."""
    from fastflex._support.atomic import is_writable

    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file, but -o needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if not is_writable(folder):
        raise PermissionError(f"{folder} is not writable; name another folder with -o")
    try:
        optional("matplotlib", "drawing the pictures")
    except ImportError as error:
        complain(f"fastflex compare: warning: {error}")
        return False
    return True


def run(arguments: argparse.Namespace) -> int:
    """Run the race, print its table and save its curves and pictures."""
    from fastflex._cli.planning import refuse_clashes
    from fastflex._experiment import race, report, setting

    psf_file = Path(arguments.psf) if arguments.psf and os.path.exists(arguments.psf) else None
    written = [(arguments.output / name, name) for name in _SAVED]
    refuse_clashes([path for path in (arguments.image, psf_file) if path], written)
    try:
        chosen = _setting(arguments, psf_file)
    except ValueError as error:
        raise UsageError(explain(error)) from None
    try:
        truth = arguments.image and setting.sharp_picture(arguments.image)
    except ValueError as error:
        complain(f"fastflex compare: error: {explain(error)}")
        return 1
    drawing = _prepare_folder(arguments.output)
    experiment = (
        setting.reference(chosen) if truth is None else setting.Experiment.on(truth, None, chosen)
    )
    with progress_bar(len(race.entrants(experiment)), "schedule", sys.stderr.isatty()) as advance:
        results = race.race(experiment, 1, advance)
    for line in report.summary(experiment, results):
        say(line)
    saved = [report.save_curves(arguments.output, results)]
    if drawing:
        saved += report.save_pictures(arguments.output, experiment, results)
    say("")
    say(f"Saved {', '.join(map(str, saved))}")
    return 0
