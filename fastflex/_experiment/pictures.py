"""The experiment's three pictures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fastflex._experiment import race
from fastflex._experiment.race import Family, Results, seconds
from fastflex._experiment.setting import Experiment
from fastflex._support.atomic import whole_or_nothing
from fastflex._support.checks import Array

# These stay apart for readers who confuse red and green.
_COLOURS = {
    Family.DEFAULT: "#d55e00",
    Family.COARSE: "#0072b2",
    Family.ALL: "#222222",
    Family.ONE: "#aaaaaa",
}
# The six curves of the paper's figure, and the default. Dashes tell a family's members apart.
_CURVES = {
    race.DEFAULT: "-", race.FLEX: "-", race.ALTERNATING: "--", race.STOCHASTIC: ":", race.FULL: "-",
    race.CYCLIC: "-", race.RANDOM: "--",
}  # fmt: skip
_BANDS = ("approximation", "details across", "details down", "diagonal details")


def _save(figure: Any, path: Path) -> None:
    with whole_or_nothing(path) as draft:
        figure.savefig(draft, format="png", dpi=100)


def save_race(path: Path, experiment: Experiment, results: Results) -> None:
    """Every entrant's time to the target, beside the paper's curves against time and work."""
    figure = Figure((13, 4.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    _draw_times(left, results)
    _draw_descents(middle, experiment.target, results, "time")
    _draw_descents(right, experiment.target, results, "work")
    rows, columns = experiment.truth.shape
    left.set_title(f"Time to the target, {rows}×{columns} pixels", loc="left")
    middle.set_title("Descent against time", loc="left")
    right.set_title("Descent against work", loc="left")
    middle.set(xlabel="seconds", ylabel="objective, above the target")
    right.set_xlabel("work, in full steps")
    right.legend(loc="upper right", frameon=False)
    key = [Patch(color=colour, label=family.value) for family, colour in _COLOURS.items()]
    figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False)
    _save(figure, path)


def _draw_times(axes: Any, results: Results) -> None:
    """A bar for each entrant. One that missed the target is hollow, and as long as it ran."""
    for entrant, result in results.items():
        time, colour = result.history.time[-1], _COLOURS[entrant.family]
        reached = seconds(result) < np.inf
        bar = axes.barh(entrant.name, time, 0.7, color=colour, edgecolor=colour, fill=reached)
        axes.bar_label(bar, [f"{time:.3f} s" if reached else "missed"], padding=4)
    axes.invert_yaxis()
    axes.margins(x=0.2, y=0.01)
    axes.set_xticks([])
    axes.tick_params(left=False)
    axes.spines[:].set_visible(False)


def _draw_descents(axes: Any, target: float, results: Results, against: str) -> None:
    """The objective's excess over the target, against a column of the history."""
    for entrant, dashes in _CURVES.items():
        history, colour = results[entrant].history, _COLOURS[entrant.family]
        excess = 100 * (history.objective / target - 1)
        axes.plot(history[against], excess, dashes, color=colour, linewidth=2, label=entrant.name)
    # The last digits decide the race, so the axis is logarithmic down to 0.1%.
    axes.set_yscale("symlog", linthresh=0.1, linscale=0.4)
    axes.yaxis.set_major_formatter(lambda excess, _: f"+{excess:g}%" if excess else "target")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.3)


def save_restoration(path: Path, experiment: Experiment, restored: Array) -> None:
    """The blurred picture beside the restored one."""
    height = float(np.clip(5.9 * restored.shape[0] / restored.shape[1], 1, 9))
    figure = Figure((12, height + 0.4), layout="constrained")
    shown = {"blurred": experiment.observed, "restored": restored}
    for axes, (name, image) in zip(figure.subplots(1, 2), shown.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(f"{name}: {experiment.psnr(image):.2f} dB")
        axes.set_axis_off()
    _save(figure, path)


def save_gradients(path: Path, times: Array, norms: Array) -> None:
    """Each block's gradient norm along a run."""
    figure = Figure((9, 4), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(times, norms, ".-", label=_BANDS)
    axes.set(xlabel="seconds", ylabel="norm of the block's gradient")
    axes.set_title("The gradient of the smooth term, after each cycle of Flex")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    _save(figure, path)
