"""Pickles hold public names and constructor arguments, so that private code is free to change."""

import inspect
import sys
from collections.abc import Callable
from typing import Any, ClassVar, Self


def publish(module: str) -> None:
    """Have all that this public module exports pickled under its name."""
    for name in sys.modules[module].__all__:
        getattr(sys.modules[module], name).__module__ = module


class Rebuilt:
    """Is pickled as its `_arguments`, and built anew from them.

    Attributes that a user has added go along. Ours are told from them by being declared in a class.
    """

    #: Fills an object from the bare attributes in a first release's pickle. `_released` sets it.
    _revive: ClassVar[Callable[[Any, dict[str, Any]], None]]

    def _arguments(self) -> dict[str, Any]:
        """By name, what makes the constructor give an equal object."""
        raise NotImplementedError

    def _ours(self) -> Any:
        """The class, or the one of ours from which a user has derived it."""
        return next(kind for kind in type(self).__mro__ if "_arguments" in vars(kind))

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Any]]:
        kinds = self._ours().__mro__
        declared = {
            name for kind in kinds for name in (*vars(kind), *inspect.get_annotations(kind))
        }
        return self._arguments(), {k: v for k, v in vars(self).items() if k not in declared}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            self._revive(state)
        else:
            build = self._ours().__init__.__get__(self)
            given = inspect.BoundArguments(inspect.signature(build), state[0])
            build(*given.args, **given.kwargs)
            vars(self).update(state[1])

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other
