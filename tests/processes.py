"""Code run in a new interpreter."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import fastflex as ff
from fastflex._support import limits

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
PACKAGE, TESTS = Path(ff.__file__).parent, Path(__file__).parent
#: The options of `Popen` for a process that `press_ctrl_c` can reach, with its children alone.
OWN_TERMINAL = (
    {"creationflags": subprocess.CREATE_NO_WINDOW}
    if sys.platform == "win32"
    else {"process_group": 0, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
)


def press_ctrl_c(process):
    if sys.platform != "win32":
        return os.killpg(process.pid, signal.SIGINT)
    run(f"""
        from ctypes import windll
        windll.kernel32.FreeConsole()
        assert windll.kernel32.AttachConsole({process.pid})
        windll.kernel32.SetConsoleCtrlHandler(None, True)
        assert windll.kernel32.GenerateConsoleCtrlEvent({signal.CTRL_C_EVENT}, 0)
    """)


# Windows has no way to send SIGTERM.
SENDERS = {signal.SIGINT: press_ctrl_c}
SENDERS |= {} if sys.platform == "win32" else {signal.SIGTERM: subprocess.Popen.terminate}


def start(code, **variables):
    """A new interpreter, with no limit on threads but those in `variables`."""
    environment = {k: v for k, v in os.environ.items() if k not in limits.THREAD_VARIABLES}
    environment |= {"PYTHONPATH": os.pathsep.join(map(str, [PACKAGE.parent, TESTS]))}
    environment |= {name: str(value) for name, value in variables.items()}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", textwrap.dedent(code)],
        env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **OWN_TERMINAL,
    )  # fmt: skip


def finish(process):
    """The output and the errors of a process, which must succeed and not hang."""
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out.strip(), err


def run(code, **options):
    return finish(start(code, **options))
