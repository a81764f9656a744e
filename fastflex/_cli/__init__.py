"""The command ``fastflex``."""

from collections.abc import Sequence

from fastflex._cli.stopping import stop_on_signals


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0 if all is done, 1 if an input failed, 2 for a wrong call.

    Without `argv` this is the program itself, which Ctrl-C and SIGTERM end at once.
    """
    if argv is None:
        stop_on_signals()
    # Imported only now, so that Ctrl-C is heeded while it loads.
    from fastflex._cli.commands import dispatch

    return dispatch(argv)
