"""Follow a page of the manual as a reader would, in the current folder. The tests do so too.

Python blocks share one namespace. In a guide, shell blocks run as well, but for `pip`. A comment
before a block can say ``<!-- not run -->``, or ``<!-- file: NAME -->`` to have it saved.
"""

import re
import runpy
import shlex
import sys
import textwrap
import types
from pathlib import Path
from unittest.mock import patch

from fastflex._cli import main

ROOT = Path(__file__).parents[1]
FENCE = re.compile(
    r"(?:^ *<!-- (?P<skip>not run) -->\s*|^ *<!-- file: (?P<file>\S+) -->\s*)?"
    r"^ *```(?P<language>\w*)\n(?P<code>.*?)^ *```",
    re.MULTILINE | re.DOTALL,
)


def _command(program: str, *words: str) -> None:
    """Run in this process, which has its kernels loaded already."""
    if program == "fastflex":
        assert main(words) == 0, words
    elif program == "python":
        script = ROOT / words[0] if words[0].startswith("examples/") else words[0]
        with patch.object(sys, "argv", list(words)):
            runpy.run_path(str(script), run_name="__main__")
    else:
        assert program == "pip", program


def follow(page: Path) -> None:
    text, module = page.read_text("utf-8"), types.ModuleType("page")
    sys.modules["page"] = module  # Dataclasses and pickle look for it.
    for block in FENCE.finditer(text):
        code = textwrap.dedent(block["code"])
        if block["skip"]:
            continue
        if block["file"]:
            Path(block["file"]).write_text(code, "utf-8")
        elif block["language"] == "python":
            # Blank lines in front make a traceback name the page's own line.
            code = "\n" * text.count("\n", 0, block.start("code")) + code
            exec(compile(code, page, "exec"), vars(module))
        elif block["language"] == "sh" and page.parent.name == "guides":
            for line in code.replace("\\\n", " ").splitlines():
                _command(*shlex.split(line, comments=True))
