"""Loads the pickles of the first release, which name its private modules and classes.

A module that is gone has a stub in `sys.modules`. Private objects load as bags of attributes, from
which the public ones are built anew. A class that still has its old name serves as the bag, so it
must stay where it is, be concrete and keep a `__dict__`; tests/pickles holds it to that. This
module is imported with the package, so it loads NumPy and the rest only at need.
"""

import sys
from functools import cache, partial, reduce
from importlib import import_module
from itertools import pairwise
from types import ModuleType
from typing import Any

from fastflex._support.pickling import Rebuilt

# By their codes in a table of penalties.
_PENALTIES = dict(enumerate(["Zero", "L1", "LogSum", "L0", "MCP", "SCAD", "ElasticNet", "Box"]))
_PENALTIES[100] = "GroupL2"
# Each old module: the module that has its names today, or None for bags, and the names.
_MODULES = {
    # cloudpickle names a bound method by the class that defines it, such as Penalty or Composite.
    "_penalties": ("._problems.penalties", " ".join(["Penalty", *_PENALTIES.values()])),
    "_composite": ("._problems.composite", "Composite"),
    "_schedules": (".schedules", """AlternatingFlex Cyclic Flex Full GaussSouthwell Pattern Random
        Reshuffled StochasticFlex StochasticVCycle VCycle"""),
    "_result": ("._solver.result", "History"),
    "_solver": ("", "solve"),
    "_imaging.restore": ("", ""),
    "_imaging.restore.stages": ("", "deblur"),
    "_constants": (None, "LinearConstants StatedConstant"),
    "_linear": (None, "Matrix Operator"),
    "_table": (None, "PenaltyTable"),
}  # fmt: skip
# The attributes of the public objects. Any other is a user's.
_ATTRIBUTES = """_blocks _blur _constants _dtype _functions _gram _groups _hierarchy _linear
    _lipschitz _observed _order _pyramid _scale _shared _size _smooth _table _targets"""


@cache
def _old_name(module: str, name: str) -> Any:
    home, names = _MODULES[module.removeprefix("fastflex.")]
    if name not in names.split():
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    if home is None:
        return type(name, (), {})
    is_public = name in sys.modules["fastflex"].__all__  # Asking for it there sets its module.
    return getattr(import_module("fastflex" if is_public else f"fastflex{home}"), name)


def _revive(empty: Any, state: dict[str, Any]) -> None:
    """Make `empty` the object that had the attributes `state`."""
    if "_centre" in state:
        vars(empty).update(vars(_coarse_model(state)))
    else:
        added = {name: state[name] for name in state.keys() - _ATTRIBUTES.split()}
        Rebuilt.__setstate__(empty, (_arguments(empty._ours().__name__, state), added))


def _arguments(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    match kind:
        case "Smooth":
            functions = dict(zip(("value", "gradient"), state["_functions"], strict=True))
            return {**functions, "size": state["_size"], "lipschitz": state["_lipschitz"]}
        case "LeastSquares" | "Logistic":
            linear, targets = vars(state["_linear"]), state["_targets"]
            if "given" in linear:  # An operator has the precision of its data.
                targets = targets.astype(linear["dtype"])
            name = "labels" if kind == "Logistic" else "data"
            return {"operator": _operator(linear), name: targets}
        case "Problem":
            order, penalties = state["_order"], [penalty for penalty, _ in state["_groups"]]
            runs = [slice(*ends) for ends in pairwise(vars(state["_table"])["edges"])]
            return {
                "smooth": state["_smooth"],
                "penalty": penalties[0] if state["_shared"] else penalties,
                "blocks": runs if order is None else [order[run] for run in runs],
                "hierarchy": state["_hierarchy"],
            }
        case "Blur":
            return {"shape": vars(state["_blur"])["shape"], **_blur(state["_blur"])}
        case "Wavelet":
            return {"shape": vars(state["_pyramid"])["shape"], **_wavelet(state["_pyramid"])}
    return {"observed": state["_observed"], **_deblurring(state)}


def _operator(linear: dict[str, Any]) -> Any:
    import numpy as np
    from scipy.sparse import csc_array

    if "given" in linear:
        return linear["given"]
    if linear["data"].size > linear["rows"].size:  # A dense matrix lists no rows.
        return linear["data"].reshape(linear["shape"], order="F")
    bounds = np.append(0, linear["stops"])
    return csc_array((linear["data"], linear["rows"], bounds), linear["shape"])


def _blur(bag: Any) -> dict[str, Any]:
    import numpy as np

    psf, terms = vars(bag)["psf"], vars(bag).get("terms", [])
    # Only a PSF that was given in float32 was cut into terms that miss it by more than rounding.
    missed = np.abs(psf - sum(reduce(np.multiply.outer, term) for term in terms)).max()
    if terms and missed > 1e-13 * np.abs(psf).max() and (psf.astype("f4") == psf).all():
        psf = psf.astype("f4")
    return {"psf": psf, "boundary": vars(bag)["boundary"]}


def _wavelet(bag: Any) -> dict[str, Any]:
    import pywt

    filters = vars(bag)["filters"]
    bank = [*filters[:, ::-1].tolist(), *filters.tolist()]
    return {"wavelet": pywt.Wavelet("stored", bank), "levels": vars(bag)["levels"]}


def _penalty(table: dict[str, Any], first: int, stop: int) -> Any:
    """The penalty that the blocks from `first` up to `stop` share."""
    if first in table["foreign"]:
        return table["foreign"][first]
    kind = _old_name("fastflex._penalties", _PENALTIES[table["kinds"][first]])
    params, size = table["params"], table["edges"][stop] - table["edges"][first]
    places = table["offsets"][first].reshape(2, 2)  # A parameter that it lacks is at 0.
    return kind(*(params[at : at + size] if many else params[at] for at, many in places if at))


def _deblurring(state: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a WaveletDeblurring, but for the image."""
    gram, table = vars(state["_gram"]), vars(state["_table"])
    levels = vars(gram["pyramid"])["hierarchy"][1 : state["_scale"] + 1]
    detail = [_penalty(table, level[0], level[-1] + 1) for level in levels]
    if "_observed" in state:
        # One penalty for all levels stores its numbers once, and a checkpoint knows the difference.
        offsets, edges = table["offsets"][1:], table["edges"][1:-1, None]
        firsts = offsets[:, ::2] - (edges - edges[0]) * offsets[:, 1::2]
        alike = (firsts == firsts[0]).all() and (offsets[:, 1::2] == offsets[0, 1::2]).all()
        if alike and len(set(table["kinds"][1:])) == 1 and 1 not in table["foreign"]:
            detail = _penalty(table, 1, len(table["kinds"]))
    penalties = {"approx": _penalty(table, 0, 1), "detail": detail}
    return {**_blur(gram["blur"]), **_wavelet(gram["pyramid"]), **penalties}


def _coarse_model(state: dict[str, Any]) -> Any:
    """It did not keep its fine problem, so a blank image's model is given its numbers."""
    import numpy as np

    ff, given = sys.modules["fastflex"], _deblurring(state)
    given["detail"] += [ff.Zero()] * (given["levels"] - state["_scale"])
    pyramid, table = vars(vars(state["_gram"])["pyramid"]), vars(state["_table"])
    fine = ff.WaveletDeblurring(np.zeros(pyramid["shape"], state["_dtype"]), **given)
    x = np.pad(state["_centre"], (0, pyramid["size"] - state["_centre"].size))
    model = fine.coarse_model(x, state["_scale"] + 1)
    layout = {name: table[name] for name in ("offsets", "params", "segments")}
    model.__setstate__((state["_slope"], state["_offset"], layout))
    return model


Rebuilt._revive = _revive
import_module("fastflex._solver")  # It is a package now, but has lost `solve`.
for _name in map("fastflex.{}".format, _MODULES):
    _module = sys.modules.setdefault(_name, ModuleType(_name))
    vars(_module).setdefault("__path__", [])
    vars(_module)["__getattr__"] = partial(_old_name, _name)
