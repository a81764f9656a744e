"""`deblur` on a Dask array: a task for each chunk, after one that estimates for all of them."""

import itertools
import math
import warnings
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from dask.task_spec import DataNode, List, Task, TaskRef

from fastflex._restore.calibration.estimate import Estimate
from fastflex._restore.results import Restored
from fastflex._restore.settings import Settings
from fastflex._restore.stages import estimate
from fastflex._restore.tiling.chunks import Chunk, Place, chunk_shape, rim_widths, sample_places
from fastflex._restore.tiling.regions import Regions

# The pixels of a region, its mask and its noise map. The last two may be None.
Layers = list[Any]


def _layout(image: Any, settings: Settings) -> tuple[tuple[int, ...], ...]:
    """The array's own chunks, joined if they would be mostly rim and split if they are huge."""
    chunks = []
    usual = chunk_shape(image.shape, settings, None)
    for size, own, most, width in zip(
        image.shape, image.chunksize, usual, rim_widths(settings), strict=True
    ):
        side = own * math.ceil(min(2 * width, most) / own) if width and own < 2 * most else most
        sides = [min(side, size - start) for start in range(0, size, side)]
        chunks.append((*sides[:-2], sum(sides[-2:])) if sides[-1] < width else tuple(sides))
    if (axis := settings.channel_axis) is not None and not settings.rgb:
        chunks[axis] = tuple(filter(None, image.chunks[axis]))
    return tuple(chunks)


def _unmasked(layers: Layers) -> Layers:
    """The same, with what masked arrays hide moved into the mask."""
    hidden = [np.ma.getmaskarray(layer) for layer in layers if np.ma.isMaskedArray(layer)]
    pixels, mask, noise = (None if layer is None else np.ma.getdata(layer) for layer in layers)
    if hidden:
        mask = np.logical_or.reduce(hidden if mask is None else [*hidden, mask != 0])
    return [pixels, mask, noise]


def _estimate(samples: list[Layers], settings: Settings) -> tuple[Estimate, ...]:
    tiles, masks, noises = zip(*map(_unmasked, samples), strict=True)
    return estimate(tiles, settings, masks, noises)


def _restore(
    chunk: Chunk, layers: Layers, settings: Settings, estimates: tuple[Estimate, ...] | None,
    residual: bool,
) -> Restored:  # fmt: skip
    """Without `estimates`, the chunk is all that there is to estimate from."""
    estimates = estimates or _estimate([layers], settings)
    pixels, mask, noise = _unmasked(layers)
    restored = chunk.restore(pixels, settings, estimates, mask, noise, residual=residual)
    # The first chunk speaks for the estimates, and each for its own check.
    known = {
        text for each in estimates for text in each.warnings if any(p.start for p in chunk.core)
    }
    for message in {text for each in restored.estimates for text in each.warnings} - known:
        warnings.warn(message, stacklevel=1)
    return restored


def _own_channels(settings: Settings, place: Place) -> Settings:
    """The settings for a region that has only some of the channels."""
    if settings.channel_axis is None:
        return settings
    own = place[settings.channel_axis]
    return replace(settings, psfs=settings.psfs[own], grids=settings.grids[own])


def deblur_lazily(image: Any, settings: Settings, mask: Any, noise: Any, full: bool) -> Restored:
    """Dask arrays with the chunks of `image`. Only a `full` result reads anything: its samples."""
    if any(map(math.isnan, image.shape)):
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first")
    arrays = [
        da.from_array(array, image.chunks) if isinstance(array, np.ndarray) else array
        for array in (image, mask, noise)
    ]
    sources = [None if array is None else Regions(array) for array in arrays]
    graph = {key: step for source in sources if source for key, step in source.shared.items()}
    name = f"deblur-{tokenize(*arrays, settings, full)}"

    def read(spans: list[list[slice]]) -> Any:
        return List(*(source and source.read(spans) for source in sources))

    layout, axis = _layout(image, settings), settings.channel_axis
    edges = [[0, *itertools.accumulate(sizes)] for sizes in layout]
    places = sample_places(image.shape, settings)
    uncut = len(places) == 1 and all(
        places[0][a] == slice(0, layout[a][0]) == slice(0, image.shape[a]) for a in settings.axes
    )
    surveys: dict[Any, Any] = {}
    for index in np.ndindex(*map(len, layout)):
        core = tuple(slice(*ends[n : n + 2]) for ends, n in zip(edges, index, strict=True))
        own = DataNode(None, _own_channels(settings, core))
        survey = (f"estimate-{name}", 0 if axis is None else index[axis])
        if (full or not uncut) and survey not in surveys:
            samples = [[[core[a] if a == axis else p] for a, p in enumerate(at)] for at in places]
            surveys[survey] = Task(survey, _estimate, List(*map(read, samples)), own)
        chunk, shared = Chunk.around(core, image.shape, settings), surveys and TaskRef(survey)
        given = DataNode(None, chunk), read(chunk.spans()), own, shared or None, full
        graph[name, *index] = Task((name, *index), _restore, *given)
    found = dask.compute(*(Delayed(key, graph | surveys) for key in surveys)) if full else ()
    graph |= surveys | {key: DataNode(key, each) for key, each in zip(surveys, found, strict=False)}

    def field(field: str, dtype: Any) -> Any:
        steps = {
            (key := (f"{field}-{name}", *index)): Task(key, getattr, TaskRef((name, *index)), field)
            for index in np.ndindex(*map(len, layout))
        }
        array = da.Array(
            graph | steps, f"{field}-{name}", layout, meta=np.empty((0,) * image.ndim, dtype)
        )
        return array.rechunk(image.chunks, method="tasks")

    aside, residual = (
        (field("set_aside", bool), field("residual", np.float32)) if full else (None, None)
    )
    quiet = [replace(each, warnings=()) for each in itertools.chain(*found)]
    return Restored(field("image", settings.dtype), aside, residual, quiet)
