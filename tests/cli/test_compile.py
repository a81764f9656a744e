"""`fastflex compile` reaches every kernel, in every form that is used."""

import re

import pytest
from processes import PACKAGE, run


@pytest.mark.slow
def test_nothing_is_compiled_after_the_command_compile(tmp_path):
    command = "from fastflex._cli import main; raise SystemExit(main(['compile']))"
    out, _ = run(command, FASTFLEX_CACHE_DIR=tmp_path)
    assert out == f"Compiled {len(list(tmp_path.iterdir()))} kernels into {tmp_path}"
    kernels = {
        ".".join([*source.relative_to(PACKAGE / "_kernels").with_suffix("").parts, name])
        for source in (PACKAGE / "_kernels").rglob("*.py")
        for name in re.findall(r"^@kernel\b.*\ndef (\w+)", source.read_text("utf-8"), re.MULTILINE)
    }
    assert {path.name.partition("-")[0] for path in tmp_path.iterdir()} == kernels

    code = """
        import numba.core.event, varied_work

        with numba.core.event.install_recorder("numba:compile") as recorder:
            varied_work.everything()
        for _, event in recorder.buffer:
            if event.data["dispatcher"].py_func.__module__.startswith("fastflex"):
                print(event.data["dispatcher"], event.data["args"])
    """
    out, err = run(code, FASTFLEX_CACHE_DIR=tmp_path)
    assert out == ""
    assert "compiling kernels" not in err
    assert run(command, FASTFLEX_CACHE_DIR=tmp_path)[0].endswith(f"already compiled, in {tmp_path}")
