"""Writing Zarr: a store like the input's, with its images replaced, or a new one."""

import json
import os
import re
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fastflex.io import _ngff
from fastflex.io._dataset import IMAGE, LABELS, Dataset, Part, distinct
from fastflex.io._formats import ZARR
from fastflex.io._image import axes_order
from fastflex.io._ngff import Folding
from fastflex.io._tiff.ome_writing import retyped
from fastflex.io._views import Reduced
from fastflex.io._zarr import DESCRIPTION, count_chunks, zarr
from fastflex.io._zarr_arrays import Plan

_SUMMARY = ".zmetadata"


def _origin(part: Part) -> dict[str, Any]:
    """What the reader noted of the input. The first release noted less, and pickles keep that."""
    noted = part.image.metadata.get("zarr", {})
    described = _ngff.multiscales(noted.get("attributes", {}))
    return {"arrays": [], "multiscale": next(iter(described), None)} | dict(noted)


def _ome_as_it_was(part: Part) -> bool:
    origin = _origin(part)
    return bool(origin.get("multiscale")) and origin["axes"] == _ngff.folding(part.image.axes).axes


def keeps_structure(dataset: Dataset, name: str) -> bool:
    """Whether the output is a copy of the input's store, but for its images."""
    if not (dataset.whole and dataset.kind is ZARR):
        return False
    ome = name.endswith(".ome.zarr")
    return all(_ome_as_it_was(p) for p in dataset.images if ome or _origin(p)["multiscale"])


def _plain_folding(part: Part) -> Folding:
    """The image's own axes, with colour samples back where the input had them."""
    axes, was = part.image.axes, _origin(part).get("axes", "")
    moved = axes_order(was, "S") if len(was) == len(axes) else range(len(axes))
    order = sorted(range(len(axes)), key=moved.__getitem__)
    return Folding("".join(axes[axis] for axis in order), [[axis] for axis in order])


def _own_attributes(part: Part) -> dict[str, Any]:
    metadata = part.image.metadata
    own = {_ngff.MICROSCOPE: _ngff.microscope_in(metadata), "fastflex": metadata.get("fastflex")}
    # Another format's attributes could mean something else in Zarr, and so are kept apart.
    own["fastflex_attributes"] = metadata.get("attributes")
    return {key: value for key, value in own.items() if value}


def _safe_names(parts: list[Part]) -> list[str]:
    """Names for the arrays of a group, of which none is a path."""
    return distinct([re.sub(r"[^\w.,-]+", "_", part.name).strip("._") for part in parts])


class Store:
    """The plan of an output. `pieces` are the shapes in which each image's result comes."""

    def __init__(self, dataset: Dataset, name: str, pieces: Sequence[Any] = ()) -> None:
        self.dataset, self.copies = dataset, keeps_structure(dataset, name)
        self.images = dataset.images
        self.version = _origin(dataset.images[0]).get("format", 3)
        self.pieces = dict(zip(dataset.images, pieces, strict=False))
        #: The attributes to give to each group, by its path.
        self.groups: dict[str, dict[str, Any]] = {}
        #: The arrays of each part that is written, the finest first.
        self.plans: dict[Part, list[Plan]] = {}
        parts, record = dataset.parts, dataset.images[0].image.metadata.get("fastflex")
        if self.copies:
            ome = {part: bool(_origin(part)["multiscale"]) for part in dataset.images}
            paths = [part.place for part in ome]
        else:
            any_ome = any(part.levels or _origin(part).get("multiscale") for part in parts)
            ome = dict.fromkeys(parts, any_ome or name.endswith(".ome.zarr"))
            paths = list(map(str, range(len(parts)))) if ome[parts[0]] else _safe_names(parts)
            paths = paths if parts[1:] else [""]
        if paths != [""]:
            self.groups[""] = {"fastflex": record} if record else {}
            if not self.copies and ome[parts[0]]:
                # More programs know this layout for several images in version 0.4 than in 0.5.
                self.version = _origin(parts[0]).get("format", 2)
                self.groups[""] |= _ngff.wrapped({"bioformats2raw.layout": 3}, self.version)
        for part, path in zip(ome, paths, strict=True):
            self.plans[part] = (self._pyramid if ome[part] else self._plain)(part, path)

    def _plan(self, part: Part, level: int, path: str, fold: Folding, **options: Any) -> Plan:
        data, origin = part.image.data, _origin(part)
        arrays = origin["arrays"] if len(origin.get("axes", "")) == len(fold.axes) else []
        like = arrays[level] if level < len(arrays) else {}
        shape, piece = (data.shape, *part.levels)[level], None if level else self.pieces.get(part)
        if self.version == 2:
            del options["dimension_names"]
        return Plan.of(
            path, fold, shape, data.dtype, like, piece, zarr_format=self.version, **options
        )

    def _plain(self, part: Part, path: str) -> list[Plan]:
        fold, origin, metadata = _plain_folding(part), _origin(part), part.image.metadata
        attributes = origin.get("attributes", {}) | _own_attributes(part)
        names = [
            a.lower() if fold.axes.count(a) == 1 else f"dim_{i}" for i, a in enumerate(fold.axes)
        ]
        # In a group, the names tie an array to its coordinates.
        if origin.get("axes") == fold.axes or (self.copies and path):
            names = (origin["arrays"] or [origin])[0].get("names") or names
        else:
            attributes = {
                k: v for k, v in attributes.items() if k not in ("axes", "_ARRAY_DIMENSIONS")
            }
        if self.version == 2:
            attributes.setdefault("_ARRAY_DIMENSIONS", names)
        if spacing := metadata.get("spacing"):
            units = metadata.get("units", {})
            attributes["voxel_size"] = {a: [size, units.get(a)] for a, size in spacing.items()}
        return [self._plan(part, 0, path, fold, attributes=attributes, dimension_names=names)]

    def _pyramid(self, part: Part, path: str) -> list[Plan]:
        fold = _ngff.folding(part.image.axes)
        if self.copies:
            attributes, multiscale = {}, _origin(part)["multiscale"]
            levels = [(array["path"], array["attributes"]) for array in _origin(part)["arrays"]]
        else:
            attributes = _ngff.image_attributes(part, _origin(part), fold, self.version)
            multiscale = _ngff.multiscales(attributes)[0]
            levels = [(f"{path}/{n}".lstrip("/"), {}) for n in range(len(part.levels) + 1)]
        self.groups[path] = self.groups.get(path, {}) | attributes | _own_attributes(part)
        names = [a["name"] if isinstance(a, dict) else a for a in multiscale.get("axes", "tczyx")]
        keys = {"name": "v2" if self.version == 2 else "default", "separator": "/"}
        options = {"dimension_names": names, "chunk_key_encoding": keys}
        return [
            self._plan(part, level, at, fold, attributes=own, **options)
            for level, (at, own) in enumerate(levels)
        ]

    def takes_pieces(self, number: int) -> bool:
        """Whether the result for an image can be written straight into the store."""
        part = self.images[number]
        return self.plans[part][0].takes(self.pieces[part])

    def array(self, root: Path, number: int) -> Any:
        """The array to fill for such an image."""
        return self.plans[self.images[number]][0].seen(root)

    def create(self, root: Path) -> None:
        """Make the empty arrays."""
        for plans in self.plans.values():
            for plan in plans:
                plan.create(root)

    def _copy_rest(self, root: Path) -> None:
        origin = self.dataset.path
        written = {origin / plan.path for plans in self.plans.values() for plan in plans}
        for folder, folders, names in os.walk(origin, followlinks=True):
            if Path(folder) in written:
                folders.clear()
                continue
            target = root / Path(folder).relative_to(origin)
            target.mkdir(exist_ok=True)
            for name in names:
                shutil.copyfile(Path(folder, name), target / name)
        description = root / DESCRIPTION
        if description.is_file():
            dtype = self.images[0].image.data.dtype
            description.write_bytes(retyped(description.read_bytes(), dtype))

    def _describe(self, root: Path) -> None:
        if not self.copies:
            for part, (plan, *_) in self.plans.items():
                group = self.groups.get(plan.path.rpartition("/")[0], {})
                ome = _ngff.ome_part(group)
                if "multiscales" in ome and "omero" not in ome:
                    shown = _ngff.display(part.image, plan.stored(root), plan.fold.axes)
                    ome |= {"omero": shown} if shown else {}
        summarised = [path for path in self.groups if _has_summary(root / path)]
        for path, attributes in self.groups.items():
            options = {"zarr_format": self.version, "use_consolidated": False}
            zarr.open_group(root / path, mode="a", **options).attrs.update(attributes)
        if record := self.images[0].image.metadata.get("fastflex"):
            open_root = zarr.open_group if self.groups else zarr.open_array
            options = {"use_consolidated": False} if self.groups else {}
            counted = record | {"chunks": count_chunks(root)}
            open_root(root, mode="r+", **options).attrs["fastflex"] = counted
        for path in summarised:
            _summarise(root / path)

    def finish(self, root: Path, results: dict[int, Any]) -> None:
        """Complete the store, given by number the images' results that are not in it yet."""
        # Zarr's own drafts, which a killed process leaves.
        for draft in list(root.rglob("*.partial")):
            draft.unlink()
        given = {self.images[number]: data for number, data in results.items()}
        for part, (finest, *levels) in self.plans.items():
            if part in given or part.role != IMAGE:
                finest.fill(root, finest.folded(given.get(part, part.image.data)))
            for plan in levels:
                shape = plan.options["shape"]
                plan.fill(root, Reduced(finest.stored(root), shape, mean=part.role not in LABELS))
        if self.copies:
            self._copy_rest(root)
        self._describe(root)


def _has_summary(path: Path) -> bool:
    """Whether a group has consolidated metadata: a copy of that of all its members."""
    own = path / "zarr.json"
    listed = own.is_file() and json.loads(own.read_bytes()).get("consolidated_metadata")
    return bool(listed) or (path / _SUMMARY).is_file()


def _summarise(path: Path) -> None:
    # Zarr warns that summaries are not yet in its specification, and of files that are not its own.
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(path)
    file = path / _SUMMARY if (path / _SUMMARY).is_file() else path / "zarr.json"
    # The members come in the order in which they happened to be read.
    file.write_bytes(json.dumps(json.loads(file.read_bytes()), indent=2, sort_keys=True).encode())


def write_zarr(path: Path, dataset: Dataset, name: str) -> None:
    store = Store(dataset, name)
    store.create(path)
    store.finish(path, {number: part.image.data for number, part in enumerate(dataset.images)})
