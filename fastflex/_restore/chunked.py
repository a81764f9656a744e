"""Restoration in overlapping chunks, with one estimate of the noise and weights for them all.

A chunk is restored together with a rim of its neighbours' pixels, and the rim is thrown away. The
rim is wide enough that the chunks agree where they meet, so nothing is blended.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastflex._restore import Estimate, Settings, estimate, overlap, restore
from fastflex._restore.periodogram import tile_shape, tiles
from fastflex._support.checks import Array

Place = tuple[slice, ...]

# A chunk's side by the number of axes, for some hundreds of MB of working memory.
_SIDE = {1: 1 << 22, 2: 2048, 3: 160}
# An image of up to this many pixels in a channel is estimated from all of them.
_SAMPLED_PIXELS = 1 << 22


def rim_widths(settings: Settings) -> tuple[int, ...]:
    """The rim on each axis. A plane can afford more than the least, and motion blur rings far."""
    return tuple(n if len(settings.axes) > 2 else n * 3 // 2 for n in overlap(settings))


@dataclass(frozen=True)
class Chunk:
    """A part `core` of an image of `shape`, and its rim's width before and after each axis."""

    shape: tuple[int, ...]
    core: Place
    rim: tuple[tuple[int, int], ...]

    @classmethod
    def around(cls, core: Place, shape: tuple[int, ...], settings: Settings) -> "Chunk":
        """The chunk for `core`. Under a periodic boundary, its rim wraps around the image."""
        rim = []
        for part, size, width in zip(core, shape, rim_widths(settings), strict=True):
            if settings.boundary == "periodic" and part.stop - part.start < size:
                rim.append((width, width))
            else:
                rim.append((min(width, part.start), min(width, size - part.stop)))
        return cls(shape, core, tuple(rim))

    def read(self, image: Any) -> Array:
        """The core and rim, from anything that can be sliced."""

        def gather(place: Place) -> Array:
            if (axis := len(place)) == len(self.shape):
                return np.asarray(image[place])
            size, (before, after) = self.shape[axis], self.rim[axis]
            start, stop = self.core[axis].start - before, self.core[axis].stop + after
            spans = [(max(start + n, 0), min(stop + n, size)) for n in (size, 0, -size)]
            parts = [gather((*place, slice(low, high))) for low, high in spans if low < high]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)

        return gather(())

    def restore(
        self,
        pixels: Array,
        mask: Array | None,
        settings: Settings,
        estimates: tuple[Estimate, ...],
        progress: bool = False,
    ) -> Array:
        """The restored core, from the pixels and mask that `read` gives."""
        periodic = settings.boundary == "periodic"
        cut = [
            (before > 0, after > 0) if periodic else (part.start > before, part.stop + after < size)
            for part, size, (before, after) in zip(self.core, self.shape, self.rim, strict=True)
        ]
        scene = restore(pixels, settings, estimates, mask, cut=cut, progress=progress)
        inner = [slice(a, n - b) for (a, b), n in zip(self.rim, scene.shape, strict=True)]
        return np.ascontiguousarray(scene[tuple(inner)])


def chunk_shape(shape: tuple[int, ...], settings: Settings, side: int | None) -> tuple[int, ...]:
    """The shape of the chunks' cores. An axis is left whole where a cut would save nothing."""
    sides = []
    for size, width in zip(shape, rim_widths(settings), strict=True):
        wanted = side or max(_SIDE[len(settings.axes)], width)
        sides.append(wanted if width and size > wanted + width else size)
    return tuple(sides)


def cores(shape: tuple[int, ...], sides: tuple[int, ...]) -> Iterator[Place]:
    """The places that tile an image."""
    spans = (
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    )
    return itertools.product(*spans)


def sample_places(shape: tuple[int, ...], settings: Settings) -> list[Place]:
    """Where to take the estimate's samples: the tiles that `deblur` uses if it has the whole."""
    frame = [np.broadcast_to(0, [shape[axis] for axis in settings.axes])]
    whole = tuple(slice(0, size) for size in shape)
    if math.prod(frame[0].shape) <= _SAMPLED_PIXELS:
        return [whole]
    return [
        tuple(dict(zip(settings.axes, tile, strict=True)).get(a, p) for a, p in enumerate(whole))
        for _, tile in tiles(frame, tile_shape(frame, settings.psfs[0]))
    ]


def _lazy_chunks(image: Any, settings: Settings) -> tuple[tuple[int, ...], ...]:
    """The array's own chunks, joined if they would be mostly rim and split if they are huge."""
    chunks = []
    usual = chunk_shape(image.shape, settings, None)
    for size, own, most, width in zip(
        image.shape, image.chunksize, usual, rim_widths(settings), strict=True
    ):
        side = own * math.ceil(min(2 * width, most) / own) if width and own < 2 * most else most
        sides = [min(side, size - start) for start in range(0, size, side)]
        # Dask takes a rim from the next chunk only.
        chunks.append((*sides[:-2], sum(sides[-2:])) if sides[-1] < width else tuple(sides))
    return tuple(chunks)


def _restore_block(
    estimates: tuple[Estimate, ...],
    *blocks: Array,
    store: Any,
    layout: tuple[tuple[int, ...], ...],
    settings: Settings,
    block_id: tuple[int, ...],
) -> Array:
    """`blocks` are the pixels, unless those are read from `store`, and then the mask, if any."""
    core = tuple(slice(sum(n[:i]), sum(n[: i + 1])) for n, i in zip(layout, block_id, strict=True))
    chunk = Chunk.around(core, tuple(map(sum, layout)), settings)
    pixels, *masks = blocks if store is None else (chunk.read(store), *blocks)
    return chunk.restore(pixels, masks[0] if masks else None, settings, estimates)


def _store_behind(image: Any) -> Any:
    """The Zarr array of which a Dask array is a plain view, or None.

    Tasks read their own rims from it. Dask would keep every chunk until all its neighbours are
    restored, and that grows with the image.
    """
    name = f"original-{image.name}"
    source = image.dask.layers.get(name, {}).get(name)
    is_zarr = type(source).__module__.partition(".")[0] == "zarr"
    return source if is_zarr and source.shape == image.shape else None


def _with_nan(block: Any, dtype: np.dtype[Any]) -> Array:
    """A block in which masked pixels, if it is a masked array, are NaN."""
    return np.ma.filled(block.astype(dtype), np.nan) if np.ma.isMaskedArray(block) else block


def _second(first: Any, second: Any) -> Any:
    return second


def _after(gate: Any, array: Any) -> Any:
    """A copy of a Dask array whose chunks are not read before the delayed `gate` is computed.

    Without it, idle threads read the whole image into memory while they wait for the estimate.
    `dask.graph_manipulation.bind` is meant for this, but breaks graphs that hold slices.
    """
    import dask.array as da
    from dask._task_spec import Alias, Task, TaskRef, convert_legacy_graph
    from dask.core import flatten

    name = f"after-{gate.key}-{array.name}"
    graph = convert_legacy_graph(dict(array.__dask_graph__()))
    tasks = [
        key
        for key, node in graph.items()
        if isinstance(node, Task) or graph.keys() & (node.dependencies - {key})
    ]
    renamed = {key: (f"{name}-step", n) for n, key in enumerate(tasks)}
    for key, new in renamed.items():
        inputs = {old: renamed[old] for old in graph[key].dependencies if old in renamed}
        node = graph[key].substitute(inputs, key=new)
        graph[new] = node if inputs else Task(new, _second, TaskRef(gate.key), node)
    for key in flatten(array.__dask_keys__()):
        graph[name, *key[1:]] = Alias((name, *key[1:]), renamed.get(key, key))
    return da.Array({**gate.__dask_graph__(), **graph}, name, array.chunks, meta=array._meta)


def deblur_lazily(image: Any, settings: Settings, mask: Any) -> Any:
    """`deblur` as a Dask array with the chunks of `image`. Nothing is read until it is computed."""
    import dask
    import dask.array as da

    if any(map(math.isnan, image.shape)):
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first")
    arrays = [image]
    if np.ma.isMaskedArray(image._meta):
        arrays = [image.map_blocks(_with_nan, settings.dtype, meta=np.empty(0, settings.dtype))]
    if mask is not None:
        arrays.append(mask if dask.is_dask_collection(mask) else da.from_array(mask, image.chunks))

    places = sample_places(image.shape, settings)
    pixels, *masks = ([array[place] for place in places] for array in arrays)
    estimates = dask.delayed(estimate)(pixels, dask.delayed(settings, traverse=False), *masks)

    layout = _lazy_chunks(image, settings)
    depth = {a: width * (len(layout[a]) > 1) for a, width in enumerate(rim_widths(settings))}
    boundary = "periodic" if settings.boundary == "periodic" else "none"
    store = _store_behind(arrays[0])
    blocks = [
        da.overlap.overlap(
            _after(estimates, array).rechunk(layout), depth, boundary, allow_rechunk=False
        )
        for array in (arrays if store is None else arrays[1:])
    ]
    restored = da.map_blocks(
        functools.partial(_restore_block, store=store, layout=layout, settings=settings),
        estimates,
        *blocks,
        chunks=layout,
        meta=np.empty((0,) * image.ndim, settings.dtype),
        name=f"deblur-{estimates.key}",
    )
    return restored.rechunk(image.chunks)
