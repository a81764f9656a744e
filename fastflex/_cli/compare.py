"""``fastflex compare``: race the schedules on the paper's experiment."""

import argparse
import sys
from pathlib import Path
from typing import Any

from fastflex._cli.console import UsageError, complain, explain, progress_bar, say
from fastflex._support.extras import optional

_DESCRIPTION = """\
Blur a sharp picture as the FLEX-BC-PG paper does, and race the schedules to one
objective. Prints a table of times, and saves race.png, restored.png and
gradients.png. The pictures need the extra "plot".

IMAGE is made grey, scaled from 0 to 1 and reduced to at most 1024 pixels a side.
Its target is 0.01% above the objective of 200 forward-backward steps."""
_SAVED = ("race.png", "restored.png", "gradients.png")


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
        help="where the pictures go (default: %(default)s)",
    )
    parser.set_defaults(run=run)


def _ready_to_draw(folder: Path) -> bool:
    """Make the folder, or say why there will be no pictures, before the race is run."""
    from fastflex._support.atomic import is_writable

    try:
        optional("matplotlib", "drawing the pictures")
    except ImportError as error:
        complain(f"fastflex compare: warning: {error}")
        return False
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file, but -o needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if not is_writable(folder):
        raise PermissionError(f"{folder} is not writable; name another folder with -o")
    return True


def run(arguments: argparse.Namespace) -> int:
    """Run the race, print its table and save its pictures."""
    from fastflex._cli.planning import refuse_clashes
    from fastflex._experiment import race, report, setting

    written = [(arguments.output / name, name) for name in _SAVED]
    refuse_clashes([arguments.image] if arguments.image else [], written)
    try:
        truth = arguments.image and setting.sharp_picture(arguments.image)
    except ValueError as error:
        complain(f"fastflex compare: error: {explain(error)}")
        return 1
    drawing = _ready_to_draw(arguments.output)
    experiment = setting.reference() if truth is None else setting.Experiment.on(truth)
    with progress_bar(len(race.ENTRANTS), "schedule", sys.stderr.isatty()) as advance:
        results = race.race(experiment, 1, advance)
    for line in report.summary(experiment, results):
        say(line)
    if drawing:
        saved = report.save_pictures(arguments.output, experiment, results)
        say("")
        say(f"Saved {', '.join(map(str, saved))}")
    return 0
