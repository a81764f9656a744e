"""A Numba whose private parts have changed costs time, and changes no result.

Numba needs these parts itself, so each is broken only where our code is the one to ask for it.
"""

import re

import numba
import numpy as np
import pytest
from processes import PACKAGE, run

from fastflex._kernels.runtime import Call

BREAKER = """
import builtins, sys
import numba, numba.core.cpu, numba.core.caching, numba.np.arrayobj
from numba.core import caching, callconv, compiler, cpu, dispatcher, funcdesc

def is_ours(frame):
    return frame.f_globals["__name__"].startswith("fastflex")

def hide_modules():
    def hiding(name, *rest, real=builtins.__import__, **named):
        private = name.startswith("numba.") and name != "numba.extending"
        if private and is_ours(sys._getframe(1)):
            raise ModuleNotFoundError(f"No module named {name!r}")
        return real(name, *rest, **named)
    builtins.__import__ = hiding

def hide(kind, *names):
    def hiding(self, name, real=kind.__getattribute__):
        if name in names and is_ours(sys._getframe(1)):
            raise AttributeError(name)
        return real(self, name)
    kind.__getattribute__ = hiding

def add_argument(kind, name):
    def changed(*arguments, real=getattr(kind, name), **named):
        if is_ours(sys._getframe(1)):
            raise TypeError(f"{name}() missing 1 required positional argument")
        return real(*arguments, **named)
    setattr(kind, name, changed)

def change_hooks():
    class Hooks(caching.NullCache):
        def load_overload(self, sig, context, *, flags): pass
        def save_overload(self, sig, result, *, flags): pass

    class Caller:
        def __init__(self, hooks):
            self.load_overload = lambda *given: hooks.load_overload(*given, flags=0)
            self.save_overload = lambda *given: hooks.save_overload(*given, flags=0)

    dispatcher.NullCache = Hooks
    dispatcher.Dispatcher._cache = property(
        lambda self: self.hooks if is_ours(sys._getframe(1)) else Caller(self.hooks),
        lambda self, hooks: setattr(self, "hooks", hooks),
    )

def drop_option(name):
    delattr(next(kind for kind in cpu.CPUTargetOptions.__mro__ if name in vars(kind)), name)
"""
# The step on two threads, with its room on the stack and its wide vectors.
STEP = """
import hashlib, numpy as np, fastflex as ff
smooth = ff.Smooth(lambda x: np.sum((x - data) ** 2) / 2, lambda x: x - data, 2**18, 2.0)
data = np.random.default_rng(0).standard_normal(2**18)
result = ff.solve(ff.Problem(smooth, ff.L1(0.5)), max_iter=3, accelerate=False, threads=2)
print(hashlib.sha256(result.x).hexdigest(), f"{result.objective:.12g}")
"""
# The same uses, in a kernel that compiles at once.
SMALL = """
import numpy as np
from fastflex._kernels.solver.vectors import combine
x = np.arange(2.0**22)
combine(x, 2, np.ones_like(x), -1, 2)
print((x == 2 * np.arange(2**22) - 1).all())
"""
CACHE, DIRECT = "without a cache", "without direct calls"


@pytest.mark.slow
def test_with_everything_private_gone_a_solve_gives_the_same(tmp_path):
    damage = """
hide_modules()
hide(dispatcher.Dispatcher, "_cache", "overloads")
hide(cpu.CPUContext, *dir(cpu.CPUContext))
"""
    out, err = run(BREAKER + damage + STEP, FASTFLEX_CACHE_DIR=tmp_path)
    expected, quiet = run(STEP)
    assert out == expected
    assert (err.count(CACHE), err.count(DIRECT), list(tmp_path.iterdir())) == (1, 1, [])
    assert "without" not in quiet


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "losses"),
    [
        ("change_hooks(); hide(funcdesc.FunctionDescriptor, 'llvm_func_name')", [CACHE, DIRECT]),
        (
            "add_argument(compiler.CompileResult, '_reduce');"
            "add_argument(callconv.CPUCallConv, 'call_function')",
            [CACHE, DIRECT],
        ),
        ("hide(compiler.CompileResult, 'codegen', 'fndesc')", [CACHE, DIRECT]),
        ("drop_option('_nrt'); drop_option('no_cfunc_wrapper')", []),
    ],
    ids=["hooks", "signatures", "attributes", "options"],
)
def test_changed_parts_are_done_without(tmp_path, damage, losses):
    out, err = run(BREAKER + damage + SMALL, FASTFLEX_CACHE_DIR=tmp_path)
    assert out == "True"
    assert [loss for loss in (CACHE, DIRECT) if loss in err] == losses


@pytest.mark.slow
def test_a_stored_kernel_that_cannot_be_loaded_is_compiled(tmp_path):
    run(SMALL, FASTFLEX_CACHE_DIR=tmp_path)
    damage = "add_argument(compiler.CompileResult, '_rebuild')"
    out, err = run(BREAKER + damage + SMALL, FASTFLEX_CACHE_DIR=tmp_path)
    assert (out, CACHE in err) == ("True", True)


@pytest.mark.slow
def test_the_installed_numba_allows_direct_calls():
    assert Call(numba.njit(lambda x, start, stop: None), np.ones(1)).addresses()


def test_only_the_runtime_touches_what_is_private():
    private = re.compile(r"numba\.(core|np|cpython|_)|\bcontext\.\w")
    sources = (path for path in PACKAGE.rglob("*.py") if "runtime" not in path.parts)
    texts = {path: path.read_text("utf-8") for path in sources}
    found = {name for name, text in texts.items() if "numba" in text and private.search(text)}
    assert not found
