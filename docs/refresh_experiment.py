"""Measure the table of experiment.md again, and redraw its pictures: ``make figures``."""

import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import PIL.Image

from fastflex._cli.console import progress_bar
from fastflex._experiment import race, report, setting

DOCS = Path(__file__).parent
ROUNDS = 3


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return named[1] if named else platform.machine()


def main() -> None:
    experiment = setting.reference()
    with progress_bar(ROUNDS * len(race.ENTRANTS), "run", sys.stderr.isatty()) as advance:
        results = race.race(experiment, ROUNDS, advance)
    heading, *rest = report.summary(experiment, results)
    table = "\n".join([heading, f"Best of {ROUNDS} runs on {processor()}.", *rest])
    print(table)

    page, marked = DOCS / "experiment.md", r"(?s)(?<=<!-- table -->\n).*(?=\n<!-- end -->)"
    text, found = re.subn(marked, f"{table}\n", page.read_text("utf-8"))
    if not found:
        sys.exit(f"{page} has lost the comments that mark its table")
    page.write_text(text, "utf-8")

    with tempfile.TemporaryDirectory() as name:
        folder, example = Path(name), DOCS.parent / "examples" / "shaken_photograph.py"
        report.save_pictures(folder, experiment, results)
        subprocess.run([sys.executable, example, folder / "deblur.png"], check=True)
        # One byte for each pixel keeps the repository small.
        PIL.Image.open(folder / "deblur.png").convert("L").save(DOCS / "images" / "deblur.png")
        for plot in ("race.png", "gradients.png"):
            PIL.Image.open(folder / plot).convert("RGB").quantize().save(DOCS / "images" / plot)


if __name__ == "__main__":
    main()
