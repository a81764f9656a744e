"""The examples in the docstrings and the manual run, and the manual's links lead somewhere."""

import ast
import doctest
import importlib
import re
import sys
import textwrap
import types
from pathlib import Path
from urllib.parse import unquote

import pytest

import fastflex

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(
    r"(?P<skip>^ *<!-- not run -->\s*)?^ *```(?P<language>\w*)\n(?P<code>.*?)^ *```",
    re.MULTILINE | re.DOTALL,
)
PACKAGE = Path(fastflex.__file__).parent
MODULES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    # doctest's own finder would pass over the public classes, whose __module__ is "fastflex".
    module = importlib.import_module(name)
    source = Path(module.__file__).read_text("utf-8")
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            text, line = ast.get_docstring(node) or "", getattr(node, "lineno", 0)
            runner.run(doctest.DocTestParser().get_doctest(text, vars(module), name, name, line))
    assert (runner.failures, runner.tries) == (0, source.count(">>> "))


def run_page(page):
    """Run the page's Python blocks in one namespace."""
    text, module = page.read_text("utf-8"), types.ModuleType("page")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "page", module)  # Dataclasses and pickle look for it.
        for block in FENCE.finditer(text):
            if block["language"] == "python" and not block["skip"]:
                # Blank lines in front make a traceback name the page's own line.
                code = "\n" * text.count("\n", 0, block.start("code"))
                exec(compile(code + textwrap.dedent(block["code"]), page, "exec"), vars(module))


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ +(.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    broken = []
    for link in re.findall(r"""(?:\]\(|(?:src|href)="|^\[[^\]]+\]: +)([^)"\s]+)""", text, re.M):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not re.match(r"\w+:", link) and not (
            target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target))
        ):
            broken.append(link)
    return broken


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_resolve(page):
    assert broken_links(page) == []
    run_page(page)


def test_a_faulty_page_would_be_noticed():
    page = Path("page.md").resolve()
    page.write_text(
        "# A `title`\n[a](#a-title) [b](#other) ![c](gone.png) [d](https://example.org)\n"
        "```python\nzero = 0\n```\n<!-- not run -->\n```python\nunknown\n```\n"
        "```python\n1 / zero\n```\n"
    )
    assert broken_links(page) == ["#other", "gone.png"]
    with pytest.raises(ZeroDivisionError):
        run_page(page)
