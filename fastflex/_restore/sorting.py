"""The order in which a channel's pixels are sorted into data, bounds and strays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastflex._restore.channel import Channel
from fastflex._restore.lamps import Lamps, take_lamps
from fastflex._restore.outliers import screen
from fastflex._restore.overlays import find_overlays
from fastflex._restore.plateaus import Plateaus
from fastflex._restore.stencils import spread
from fastflex._support.checks import Array


def sort_pixels(channel: Channel, plateaus: Plateaus | None, kept: Array) -> Lamps | None:
    """Add a channel's strays to its holes, mark its bounds, and take out its lamps.

    Holes and bounds get predictions. The strays that stay as they are in the result become `kept`.
    """
    light, holes, sides = channel.light, channel.holes, channel.sides
    lamps = spared = None
    if plateaus:
        sides[...] = plateaus.clipped + plateaus.steep
        holes |= plateaus.filled & ~plateaus.steep
        if sides.max() > 0:
            lamps = take_lamps(channel, plateaus.steep)
        sides[holes] = 0
        kept |= plateaus.kept & holes
        spared = spread(sides > 0, np.maximum, 2) if sides.max() > 0 else None
        if lamps is not None and spared is not None:
            spared |= lamps.dazzled
    bounds = sides if lamps is None else sides * ~lamps.sketched
    gaps = holes | (bounds != 0) if plateaus else holes
    # The screen writes predictions over the bounds, which a sketch needs as they were.
    given = replace(channel, light=light.copy() if plateaus else light, sides=bounds)
    tools = channel.psf, channel.variance, channel.threads
    strays = screen(light, gaps, spared, *tools)
    # A clipped pixel's own level may be the sharp thing, as in white text.
    seen = np.where(bounds != 0, given.light, light) if plateaus else light
    if found := find_overlays(given, seen, strays, kept):
        overlays, border = found
        if lamps is not None:
            overlays &= border | ~lamps.dazzled
        if overlays.any():
            kept |= border
            strays |= overlays
            strays |= screen(light, gaps | strays, spared, *tools)
            sides[strays] = 0
    holes |= strays
    return lamps


def share_strays(channels: Sequence[Channel], strays: Array, kept: Array) -> None:
    """Set aside in every colour what was mended in one, as a mark may be faint in the others."""
    marked = np.asarray((strays & ~kept).any(axis=0))
    for channel, own in zip(channels, strays, strict=True):
        if (new := marked & ~channel.holes & (channel.sides == 0)).any():
            own |= new
            channel.holes[new], everything = True, np.ones_like(new)
            gaps = channel.holes | (channel.sides != 0)
            predicted = channel.light.copy()
            screen(predicted, gaps, everything, channel.psf, channel.variance, channel.threads)
            channel.light[new] = predicted[new]
