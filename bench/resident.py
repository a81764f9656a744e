"""The peak resident memory of a program with all its workers."""

import subprocess
import sys
import time
from contextlib import suppress

import psutil


def peak_mib(arguments, folder):
    """Run Python with these arguments, and sample the sum over its processes 50 times a second."""
    process = psutil.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL)
    peak = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children())))
        time.sleep(0.02)
    assert process.returncode == 0
    return peak / 2**20
