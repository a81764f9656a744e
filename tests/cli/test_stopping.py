"""Ctrl-C ends the command at once, whatever it is doing."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from processes import OWN_TERMINAL, SENDERS, press_ctrl_c

from fastflex._kernels.runtime import cache_folders

pytestmark = pytest.mark.slow

CALL = "deblur in --psf gaussian:1 -o out"
# Each stands in for the work on a file, and says when it has begun.
MOMENTS = {
    "compiled code that does not return": """
        import ctypes, sys
        if sys.platform == "win32":
            print(flush=True)
            ctypes.windll.kernel32.Sleep(600_000)
        lock, libc = ctypes.create_string_buffer(128), ctypes.CDLL(None)
        libc.pthread_mutex_lock(lock)
        print(flush=True)
        libc.pthread_mutex_lock(lock)
    """,
    "a callback, which drops exceptions": """
        import ctypes, time
        ctypes.CFUNCTYPE(None)(lambda: (print(flush=True), time.sleep(600))[0])()
        time.sleep(600)
    """,
    "a draft that is half written": """
        import time
        from fastflex._support.atomic import whole_or_nothing
        with whole_or_nothing("out/a.tif") as draft:
            draft.write_text("half")
            print(flush=True)
            time.sleep(600)
    """,
}
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@pytest.mark.parametrize("number", SENDERS)
@pytest.mark.parametrize("moment", MOMENTS)
def test_a_signal_is_heeded(start, moment, number):
    os.mkdir("out")
    Path("stuck.py").write_text(
        f"from fastflex._cli import deblur, main\ndef run(_):{MOMENTS[moment]}\n"
        "deblur.run = run\nmain()"
    )
    process = start(f"stuck {CALL}", **OWN_TERMINAL, **PIPES)
    process.stdout.readline()
    SENDERS[number](process)
    assert process.communicate(timeout=30)[1] == "fastflex: interrupted\n"
    assert process.returncode == 128 + number
    assert os.listdir("out") == []


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_while_kernels_compile_leaves_the_cache_sound(
    deblur, batch, contents, start, until, threads
):
    batch(2)
    deblur("in -o plain")
    line = f"fastflex {CALL} --threads {threads}"
    options = {"env": os.environ | {"FASTFLEX_CACHE_DIR": "cache"}, **PIPES}
    process = start(line, **OWN_TERMINAL, **options)
    until(lambda: list(Path("cache").glob("*.kernel")))
    press_ctrl_c(process)
    errors = process.communicate(timeout=30)[1]
    assert process.returncode == 130
    assert [text for text in errors.splitlines() if "compiling" not in text] == [
        "fastflex: interrupted"
    ]
    # What the interrupted run has left is used. The rest is lent, to save compiling it again.
    for folder in cache_folders():
        for kernel in folder.glob("*.kernel"):
            if not Path("cache", kernel.name).exists():
                shutil.copy(kernel, "cache")
    assert start(line, **options).wait() == 0
    assert contents("out") == contents("plain")
