"""The command ``fastflex``.

A subcommand is a module whose `add_parser(subparsers)` sets the default `run`, a function from the
parsed arguments to the exit status. It imports NumPy only within `run`, so that help is immediate.
"""

import argparse
from collections.abc import Sequence

from fastflex import __version__
from fastflex._cli import compare, compile, deblur, info
from fastflex._cli.console import UsageError, complain, explain
from fastflex._cli.stopping import stop_on_signals

COMMANDS = (deblur, compare, compile, info)

_EXAMPLES = """\
examples:
  fastflex deblur photo.png --psf gaussian:2 -o sharp.png
  fastflex deblur stacks/ --psf bead.tif -o restored/
  fastflex compare -o pictures/

"fastflex COMMAND --help" describes each command."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastflex",
        description="Fast deblurring of photographs, telescope frames and microscope stacks.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"fastflex {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command")
    for command in COMMANDS:
        command.add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0 if all is done, 1 if an input failed, 2 for a wrong call.

    Without `argv` this is the program itself, which Ctrl-C and SIGTERM end at once.
    """
    if argv is None:
        stop_on_signals()
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help()
        return 2
    try:
        return int(arguments.run(arguments))
    except (UsageError, ImportError, OSError, MemoryError) as error:
        complain(f"fastflex {arguments.command}: error: {explain(error)}")
        return 2 if isinstance(error, UsageError | ImportError) else 1
    except KeyboardInterrupt:
        complain("fastflex: interrupted")
        return 130
