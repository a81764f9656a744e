"""Sphinx's settings for ``make docs``. The pages are plain Markdown, and README.md is the first."""

import inspect
import re
import shutil
from functools import partial
from pathlib import Path
from typing import Any

from scipy.sparse.linalg import LinearOperator
from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature

import fastflex

project, release = "fastflex", fastflex.__version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxcontrib.programoutput",
]
myst_heading_anchors = 3
highlight_language = "none"
default_role = "literal"
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "LinearOperator,BaseException",
    "exclude-members": "H,T,adjoint,dot,transpose,hasgrad,prox,proxdual,cycles",
}
smartquotes_action = "D"  # Quotation marks in docstrings are Python's.
napoleon_use_ivar, napoleon_use_rtype = True, False
toc_object_entries_show_parents = "hide"
html_theme, html_title = "furo", f"fastflex {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]


def _toctree(pages: list[str], caption: str) -> str:
    return "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])


def _add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """The side bar follows the README's tables of pages."""
    if page == root_doc:
        pages = re.findall(r"(?m)^\| \[[^]]+\]\(([\w/]+)\.md\) \|", source[0])
        guides = [each for each in pages if "/guides/" in each]
        source[0] += _toctree(guides, "Guides")
        source[0] += _toctree([each for each in pages if each not in guides], "Manual")
    elif page == "docs/reference":
        source[0] += "\n```{toctree}\n:glob:\n:maxdepth: 1\napi/fastflex\napi/*\n```\n"


def _keep_bars(app: Sphinx, what: str, name: str, _: object, __: object, lines: list[str]) -> None:
    """In our docstrings |x| is a modulus, and not a substitution."""
    lines[:] = [line.replace("|", r"\|") for line in lines]


def _signature(app: Sphinx, what: str, name: str, kind: Any, *_: object) -> tuple[str, None] | None:
    """A `LinearOperator` would show the arguments of SciPy's `__new__`."""
    if not (what == "class" and issubclass(kind, LinearOperator)):
        return None
    own = inspect.signature(partial(kind.__init__, None))
    return stringify_signature(own, show_annotation=False, show_return_annotation=False), None


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("autodoc-process-signature", _signature)
    app.connect("build-finished", _add_index)
