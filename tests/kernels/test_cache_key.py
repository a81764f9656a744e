"""A stored kernel is used until a source that it can depend on changes, and no longer."""

import ast

import pytest
from processes import PACKAGE

from fastflex._kernels.runtime import cache

SOURCES = {
    "__init__": "",
    "user": """
from fastflex._kernels import (
    plain,
)
from fastflex._kernels.folder import name
import fastflex._kernels.dotted as dotted
try:
    from .guarded import name
except ImportError:
    from fastflex._kernels.fallback import name
def factory():
    from fastflex._kernels.late import name
""",
    "plain": "from fastflex._kernels.user import name",
    "dotted": "",
    "guarded": "",
    "fallback": "",
    "late": "",
    "folder/__init__": "from .inner import name",
    "folder/inner": "from .deeper.deepest import name",
    "folder/deeper/deepest": "from ...indirect import name",
    "indirect": "",
    "stranger": "from fastflex._kernels.user import name",
    "folder/stranger": "",
}


def forget():
    cache._source.cache_clear()
    cache._sources_digest.cache_clear()


def test_the_key_covers_all_that_a_module_imports_and_nothing_else(tmp_path, monkeypatch, request):
    kernels = tmp_path / "fastflex/_kernels"
    (kernels / "folder/deeper").mkdir(parents=True)
    monkeypatch.setattr(cache, "_KERNELS", kernels)
    request.addfinalizer(forget)

    def key(changed=None):
        for name, text in SOURCES.items():
            (kernels / f"{name}.py").write_text(text + "\nLIMIT = 1" * (name == changed))
        forget()
        return cache._sources_digest("fastflex._kernels.user")

    unseen = {name for name in SOURCES if key(name) == key()}
    assert unseen == {"__init__", "stranger", "folder/stranger"}


@pytest.mark.parametrize("module", ["solver.step", "runtime.calls"])
def test_the_real_keys_are_made_from_the_real_sources(module):
    text, imported = cache._source(f"fastflex._kernels.{module}")
    assert b"@kernel" in text
    assert any(name.startswith("fastflex._kernels.runtime") for name in imported)


def test_kernels_take_only_types_from_sources_that_the_key_leaves_out():
    # Numba freezes a global into the code, so an imported constant or function would go stale.
    outside = {
        f"{node.module}.{alias.name}"
        for path in (PACKAGE / "_kernels").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fastflex")
        for alias in node.names
        if not node.module.startswith("fastflex._kernels")
    }
    assert outside == {"fastflex._support.checks.Array"}
    assert not ast.parse((PACKAGE / "_kernels/__init__.py").read_text("utf-8")).body[1:]
