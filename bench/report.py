"""Write the tables and the plot of docs/performance.md from a run of the suite.

python bench/report.py RESULTS.json
"""

import json
import re
import sys
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else None


def digits(value):
    return f"{value:.0f}" if value >= 99.5 else f"{value:#.3g}".rstrip(".")


def milliseconds(seconds):
    return digits(1e3 * seconds)


def machine(run):
    info = run["machine_info"]
    return (
        f"Measured on {info['cpu'].get('brand_raw', info['machine'])}, {info['cpu']['count']} "
        f"cores, Python {info['python_version']}, on {run['datetime'][:10]}."
    )


def figures(records):
    rows = [
        [entry["name"], digits(entry["value"]), entry["goal"], "yes" if entry["met"] else "**no**"]
        for record in records
        for entry in record.get("figures", ())
    ]
    return table(["Ratio", "Measured", "Goal", "Met"], rows)


def result(record, solver):
    outcome = record["outcomes"][solver]
    short = (
        "" if outcome["objective"] <= outcome["target"] * (1 + 1e-6) else ", short of the target"
    )
    return [
        milliseconds(record["seconds"][solver]),
        f"{outcome['iterations']}; {outcome['objective']:.5g}; {outcome['psnr']:.2f}{short}",
    ]


def races(records, peer):
    head = ["Case", "fastflex, ms", "Steps; objective; dB", f"{peer}, ms", "Steps; objective; dB"]
    rows = []
    for record in (record for record in records if peer in record.get("outcomes", ())):
        seconds = record["seconds"]
        row = [record["case"], *result(record, "fastflex"), *result(record, peer)]
        rows.append([*row, digits(seconds[peer] / seconds["fastflex"])])
    return table([*head, "Ratio"], rows)


def fixed(records):
    rows = [
        [
            record["case"],
            f"`{record['fixed']}`",
            digits(record["seconds"]["fastflex"] / record["seconds"][record["fixed"]]),
        ]
        for record in records
        if "fixed" in record
    ]
    return table(["Case", "Best fixed schedule", "The default's time over its"], rows)


def regressions(records):
    solvers = ["fastflex", "skglm", "PyProximal"]
    rows = [
        [record["regression"]]
        + [f"{milliseconds(record['seconds'][s])}; {record['objectives'][s]:.5f}" for s in solvers]
        for record in records
        if "regression" in record
    ]
    return table(["Problem", *(f"{solver}: ms; objective" for solver in solvers)], rows)


def plot(records):
    records = [record for record in records if "JAX" in record.get("outcomes", ())][::-1]
    if not records:
        return
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes, names = figure.subplots(), [record["case"] for record in records]
    times = {s: [record["seconds"][s] for record in records] for s in ("fastflex", "JAX")}
    axes.hlines(names, *times.values(), color="0.8", zorder=1)
    for solver, marker in zip(times, "os", strict=True):
        axes.plot(times[solver], names, marker, label=solver)
    axes.set(xscale="log", xlabel="Seconds to the target, set-up included")
    axes.legend()
    figure.savefig(DOCS / "images" / "performance.png", dpi=90)


def merged(old, new):
    """The new table, with the old one's rows for whatever was not run."""
    if not new.startswith("|"):
        return new
    lines = [*old.strip().splitlines(), *new.splitlines()]
    return "\n".join({line.split("|")[1]: line for line in lines}.values())


def main(path):
    run = json.loads(Path(path).read_text(encoding="utf-8"))
    records = [benchmark["extra_info"] for benchmark in run["benchmarks"]]
    parts = {
        "machine": machine(run),
        "figures": figures(records),
        "jax": races(records, "JAX"),
        "pyproximal": races(records, "PyProximal"),
        "fixed": fixed(records),
        "regression": regressions(records),
    }
    page = DOCS / "performance.md"
    text = page.read_text(encoding="utf-8")
    for name, part in parts.items():
        if part:
            before = re.search(rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", text)
            text = f"{text[: before.start()]}\n{merged(before[0], part)}\n\n{text[before.end() :]}"
    page.write_text(text, encoding="utf-8")
    plot(records)
    print(parts["figures"] or "This run has no figures.")


if __name__ == "__main__":
    main(*sys.argv[1:])
