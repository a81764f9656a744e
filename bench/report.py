"""Write the tables and the plot of docs/performance.md from a run of the suite.

python bench/report.py RESULTS.json
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else None


def digits(value):
    return f"{value:.0f}" if value >= 99.5 else f"{value:#.3g}".rstrip(".")


def milliseconds(seconds):
    return digits(1e3 * seconds)


def cells(figure):
    return (
        figure["name"],
        digits(figure["value"]),
        figure["goal"] + ", missed" * (not figure["met"]),
    )


def convex(records):
    rows = []
    for record in (record for record in records if "convex" in record):
        ours, theirs = record["seconds"].values()
        pairs = zip(map(milliseconds, (ours, theirs)), record["rounds"], strict=True)
        rows.append([record["convex"], *(f"{t}; {n}" for t, n in pairs), digits(theirs / ours)])
    return table(["Case", "fastflex: ms; iterations", "ADMM: ms; iterations", "Ratio"], rows)


def variants(records):
    rows = [
        [record["case"]]
        + [
            f"{milliseconds(record['seconds'][name])}; {each['iterations']}; {each['psnr']:.2f}"
            for name, each in record["outcomes"].items()
        ]
        for record in records
        if "outcomes" in record
    ]
    return table(["Case", "The default: ms; iterations; dB", "`Flex()`: ms; iterations; dB"], rows)


def plot(text):
    """Draw the page's own table, so that the two agree after a partial run too."""
    rows = re.findall(r"(?m)^\| (\w+, [\w ]+), (\d+)×\d+ \|.*\| ([\d.]+) \|$", text)
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes, names = figure.subplots(), sorted({row[0] for row in rows}, key=lambda name: name[::-1])
    for side, marker in zip(("128", "512", "2048"), "o^s", strict=True):
        chosen = [(float(ratio), names.index(name)) for name, size, ratio in rows if size == side]
        axes.plot(*np.reshape(chosen, (-1, 2)).T, marker, label=f"{side}²")
    axes.axvline(1, color="0.5")
    axes.set(xscale="log", xlabel="ADMM's time over fastflex's, set-up included")
    axes.set_xticks(ticks := [1, 2, 5, 10, 20, 50], map(str, ticks))
    axes.set_yticks(range(len(names)), names)
    axes.grid(axis="y", color="0.9")
    axes.legend()
    figure.savefig(DOCS / "images" / "performance.png", dpi=90)


def merged(old, new):
    """The new table, with the old one's rows for whatever was not run."""
    lines = [*old.strip().splitlines(), *new.splitlines()]
    return "\n".join({line.split("|")[1]: line for line in lines}.values())


def main(path):
    run = json.loads(Path(path).read_text(encoding="utf-8"))
    records = [each["extra_info"] for each in run["benchmarks"]]
    entries = [entry for record in records for entry in record.get("figures", ())]
    page = DOCS / "performance.md"
    text = page.read_text(encoding="utf-8")
    for name, part in {"convex": convex(records), "variants": variants(records)}.items():
        if part:
            before = re.search(rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", text)
            text = f"{text[: before.start()]}\n{merged(before[0], part)}\n\n{text[before.end() :]}"
    for entry in entries:  # A figure goes into the row that has its name, if the page has one.
        row = rf"(?m)^\| {re.escape(entry['name'])} \|.*$"
        text = re.sub(row, f"| {' | '.join(cells(entry))} |", text)
    page.write_text(text, encoding="utf-8")
    plot(text)
    print(
        table(["Ratio", "Measured", "Goal"], [*map(cells, entries)]) or "This run has no figures."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
