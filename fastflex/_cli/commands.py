"""The subcommands, and the way from a command line to its exit status.

A subcommand is a module whose `add_parser(subparsers)` sets the default `run`, a function from the
parsed arguments to the exit status. It imports NumPy only within `run`, so that help is immediate.
"""

import argparse
from collections.abc import Sequence

from fastflex import __version__
from fastflex._cli import compare, compile, deblur, info
from fastflex._cli.console import UsageError, complain, explain

COMMANDS = (deblur, compare, compile, info)

_EXAMPLES = """\
examples:
  fastflex deblur photo.jpg -o sharp.jpg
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


def dispatch(argv: Sequence[str] | None) -> int:
    """Run the subcommand that `argv` names, and turn what it raises into a line and a status."""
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
