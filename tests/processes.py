"""Code run in a new interpreter."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import fastflex as ff
from fastflex._support import limits

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
PACKAGE, TESTS = Path(ff.__file__).parent, Path(__file__).parent


def start(code, **variables):
    """A new interpreter, with no limit on threads but those in `variables`."""
    environment = {k: v for k, v in os.environ.items() if k not in limits.THREAD_VARIABLES}
    environment |= {"PYTHONPATH": os.pathsep.join(map(str, [PACKAGE.parent, TESTS]))}
    environment |= {name: str(value) for name, value in variables.items()}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", textwrap.dedent(code)],
        env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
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
