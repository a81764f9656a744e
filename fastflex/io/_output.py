"""The output for a dataset, which any processes fill piece by piece, and one then finishes.

Its work lies in a folder. A Zarr array whose chunks lie within the pieces is filled in place. All
other results wait as raw samples in one scratch file, from which they are encoded at the end. So
the bytes of an output never depend on who wrote which piece, or in which order.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastflex.io._dataset import IMAGE, UNFIT, Dataset, Part, listing
from fastflex.io._depth import as_picture
from fastflex.io._formats import PNG, ZARR, Format
from fastflex.io._image import Image, axes_order
from fastflex.io._lazy import RawArray
from fastflex.io._losses import losses
from fastflex.io._views import transposed


class Target(NamedTuple):
    """The result for one image: its axes, its type, and the sides of the pieces it comes in."""

    axes: str
    dtype: str
    chunks: tuple[int, ...]
    #: What its samples of no data hold, if the file is to declare that.
    nodata: float | None = None
    #: For a picture, the types of which one is chosen when the whole result is known.
    depths: tuple[str, ...] = ()
    #: Whether to refuse a picture whose peaks outgrow its type.
    keeps_light: bool = False


def fit(dataset: Dataset, kind: Format, notes: list[str]) -> Dataset:
    """The dataset, or its first image if a file of this format holds no more."""
    animated = kind is PNG and "animation" in dataset.images[0].image.metadata
    if kind.several or animated or len(dataset.parts) == 1:
        return dataset
    first, *rest = dataset.images
    if rest:
        notes.append(
            f"the file holds {len(dataset.images)} images and the first was read, as {kind.name} "
            f"holds one; a .tif holds all, and --index can name another: "
            + listing([part.name for part in rest])
        )
    others = [part.name for part in dataset.parts if part.role != IMAGE] + dataset.others
    return replace(dataset, parts=[first], others=others, whole=False)


def _copy_notes(parts: list[Part]) -> list[str]:
    errors = [part.name for part in parts if part.role == "error"]
    others = [f"{p.name} ({p.role})" for p in parts if p.role not in (IMAGE, "error", UNFIT)]
    notes = [f"{listing(errors)}: copied, and describes the input, not the result"] * bool(errors)
    return notes + [f"copied, not deblurred: {listing(others)}"] * bool(others)


class Output:
    """How the results for `dataset.images` become a file called `name`. It can be pickled."""

    def __init__(
        self,
        dataset: Dataset,
        kind: Format,
        name: str,
        targets: Sequence[Target],
        record: dict[str, Any],
    ) -> None:
        self.kind, self.name, self.targets = kind, name.lower(), list(targets)
        self._inputs = [part.image for part in dataset.images]
        #: The type of the first result, and how many samples the types of pictures did not hold.
        self.dtype, self.saturated = targets[0].dtype, 0
        parts, planned = [], iter(targets)
        for part in dataset.parts:
            image = replace(part.image, metadata=part.image.metadata | {"fastflex": record})
            if part.role == IMAGE:
                target = next(planned)
                # A stand-in of the right shape and type, until there are results.
                image.data = RawArray(
                    Path(), 0, image.data.shape, (*target.depths, target.dtype)[0]
                )
                image.axes, image.metadata["nodata"] = target.axes, target.nodata
                if target.nodata is None:
                    del image.metadata["nodata"]
            parts.append(Part(part.name, image, part.role, levels=part.levels, place=part.place))
        self.dataset = replace(dataset, parts=parts)
        self.store: Any = None
        kind.function("writer")
        if kind is ZARR:
            from fastflex.io._zarr_writing import Store

            self.store = Store(self.dataset, self.name, [target.chunks for target in targets])
        self.notes = _copy_notes(parts) + losses(self.dataset, kind, self.name)

    def _scratch(self, work: Path) -> tuple[dict[int, Any], int]:
        """The arrays in the scratch file, by the number of their image, and the file's length."""
        arrays, end = {}, 0
        for number, part in enumerate(self.dataset.images):
            if not (self.store and self.store.takes_pieces(number)):
                # Planes lie whole, so that a piece is a few long runs of bytes.
                order, data = axes_order(part.image.axes, "ZYX"), part.image.data
                dtype = self.targets[number].dtype
                raw = RawArray(work / "scratch", end, [data.shape[i] for i in order], dtype)
                arrays[number] = transposed(raw, np.argsort(order).tolist())
                end += raw.nbytes
        return arrays, end

    def start(self, work: Path) -> None:
        """Prepare the empty folder `work`."""
        if self.store:
            self.store.create(work / "result")
        if length := self._scratch(work)[1]:
            with (work / "scratch").open("wb") as file:
                file.truncate(length)

    def arrays(self, work: Path) -> list[Any]:
        """For each image an array to fill, with the axes in the order of the input's."""
        scratch, _ = self._scratch(work)
        return [
            scratch[number] if number in scratch else self.store.array(work / "result", number)
            for number in range(len(self.targets))
        ]

    def finish(self, work: Path) -> Path:
        """Make the output from the full arrays, and return where it is. This can be repeated."""
        self._complete(work / "result", self._scratch(work)[0])
        return work / "result"

    def save(self, path: Path, results: Sequence[Any]) -> None:
        """Make the same output at `path` with no folder for work, from results in memory."""
        if self.store:
            self.store.create(path)
        self._complete(path, dict(enumerate(results)))

    def _image(self, number: int, result: Any) -> Image:
        """A result as it is written. A picture's record has its scale, if not its type's own."""
        image, target = (
            replace(self.dataset.images[number].image, data=result),
            self.targets[number],
        )
        if not target.depths:
            return image
        origin, before = image.metadata["dtype"], self._inputs[number].data
        image, scale, loss = as_picture(image, origin, target.depths, self.notes, before)
        if target.keeps_light and loss.cuts_off_stars:
            raise ValueError(
                f"the restored peaks are far brighter than {scale.depth} holds, and would lose "
                "their light; write a .tif or .fits with --dtype float32, or let them saturate "
                f"with --dtype {scale.depth}"
            )
        self.dtype, self.saturated = (
            self.dtype if number else scale.depth,
            self.saturated + loss.saturated,
        )
        if (scale.black, scale.white) != (0, np.iinfo(scale.depth).max):
            record = image.metadata["fastflex"] | {
                "scale": {"black": scale.black, "white": scale.white}
            }
            image.metadata = image.metadata | {"fastflex": record}
        return image

    def _complete(self, path: Path, arrays: dict[int, Any]) -> None:
        if self.store:
            self.store.finish(path, arrays)
            return
        results = {part: self._image(n, arrays[n]) for n, part in enumerate(self.dataset.images)}
        parts = [replace(p, image=results.get(p, p.image)) for p in self.dataset.parts]
        with replace(self.dataset, parts=parts) as dataset:
            self.kind.function("writer")(path, dataset, self.name)
