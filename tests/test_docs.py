"""The examples in the docstrings and the manual run, and the manual's links lead somewhere."""

import ast
import doctest
import importlib
import re
from pathlib import Path
from urllib.parse import unquote

import pytest
from follow import FENCE, ROOT, follow

import fastflex

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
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
    follow(page)
    if page.parent.name == "guides":
        assert Path(f"{page.stem}.png").exists()


def test_the_reference_has_every_name():
    listed = re.findall(
        r"\.\. auto\w+:: (\w+)", (ROOT / "docs/api/fastflex.rst").read_text("utf-8")
    )
    assert sorted([*listed, "schedules"]) == sorted(fastflex.__all__)


def test_a_faulty_page_would_be_noticed():
    page = Path("page.md").resolve()
    page.write_text(
        "# A `title`\n[a](#a-title) [b](#other) ![c](gone.png) [d](https://example.org)\n"
        "```python\nzero = 0\n```\n<!-- not run -->\n```python\nunknown\n```\n"
        "```python\n1 / zero\n```\n"
    )
    assert broken_links(page) == ["#other", "gone.png"]
    with pytest.raises(ZeroDivisionError):
        follow(page)
