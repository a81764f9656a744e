"""What tells one run from another: digests of our own objects, and probes of a user's."""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fastflex._support.checks import Array

_PLAIN = (bool, int, float, complex, str, np.generic, np.ndarray)
# A user's object is searched for parameters to this depth.
_DEPTH = 4


@dataclass(frozen=True)
class Sample:
    """A computed part of an identity, which may round differently on another machine."""

    values: Array

    def summary(self) -> Array:
        """A norm and some random projections."""
        values = np.nan_to_num(np.ravel(self.values).astype(np.float64)).clip(-1e100, 1e100)
        probes = np.random.default_rng(0).standard_normal
        return np.array([np.linalg.norm(values), *(values @ probes(values.size) for _ in range(3))])


def rounding_of(values: Any) -> float:
    """The share by which these may differ between machines: more if they came from float32."""
    with np.errstate(over="ignore"):
        return 1e-5 if np.all(np.float32(values) == np.float64(values)) else 1e-9


def digest(parts: Iterable[Any]) -> str:
    """The SHA-256 of arrays, numbers and strings."""
    sha = hashlib.sha256()
    for part in parts:
        array = np.ascontiguousarray(part if part is not None else "")
        sha.update(f"{array.dtype.str}{array.shape}".encode())
        sha.update(array.view(np.uint8).data)
    return sha.hexdigest()


def attributes(thing: Any, name: str = "", depth: int = _DEPTH) -> Iterator[tuple[str, str]]:
    """The path and digest of each number, string and array that an object or function holds."""
    members: dict[str, Any] = {}
    if isinstance(thing, _PLAIN):
        array = np.asarray(thing)
        yield name, digest([repr(thing) if array.dtype == object else array])
    elif isinstance(thing, CodeType):  # Another Python compiles it otherwise.
        body = (thing.co_code.hex(), thing.co_names, thing.co_consts)
        yield from attributes(body, f"{name} in {sys.implementation.cache_tag}", depth + 1)
    elif not depth or isinstance(thing, type | ModuleType):
        return
    elif isinstance(thing, list | tuple | set | frozenset | dict):
        items = list(thing.values()) if isinstance(thing, dict) else thing
        found = [each for item in items for _, each in attributes(item, "", depth - 1)]
        if found:  # One that is empty may be a cache.
            yield name, digest(sorted(found) if isinstance(thing, set | frozenset) else found)
    elif isinstance(thing, FunctionType):
        code, scope = thing.__code__, thing.__globals__
        cells = zip(code.co_freevars, thing.__closure__ or (), strict=True)
        members = {key: scope[key] for key in code.co_names if isinstance(scope.get(key), _PLAIN)}
        members |= {key: cell.cell_contents for key, cell in cells if cell != type(cell)()}
        members |= {"code": code, "defaults": (thing.__defaults__, thing.__kwdefaults__)}
    elif isinstance(thing, MethodType):
        members = {"self": thing.__self__, "function": thing.__func__}
    elif isinstance(thing, partial):
        members = {"function": thing.func, "arguments": (thing.args, thing.keywords)}
    else:
        slots = getattr(thing, "__slots__", ())
        members = {key: getattr(thing, key, None) for key in slots} | getattr(thing, "__dict__", {})
    for key, member in members.items():
        yield from attributes(member, f"{name}.{key}", depth - 1)
