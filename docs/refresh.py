"""Redraw the manual's pictures, and measure the race of performance.md again: ``make figures``.

With the names of guides or examples as arguments, only their pictures are drawn.
"""

import contextlib
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import PIL.Image
from follow import follow

from fastflex._cli.console import progress_bar
from fastflex._experiment import race, report, setting

DOCS = Path(__file__).resolve().parent
ROUNDS = 3


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return named[1] if named else platform.machine()


def keep(name: str) -> None:
    """Copy a picture into the manual, as a JPEG or with a palette, to keep the repository small."""
    picture, path = PIL.Image.open(name).convert("RGB"), DOCS / "images" / name
    if "photograph" in name:
        picture.thumbnail((1200, 1200))
        picture.save(path.with_suffix(".jpg"), quality=88)
    else:
        picture.quantize().save(path, optimize=True)


def measure_race() -> None:
    experiment = setting.reference()
    with progress_bar(ROUNDS * len(race.ENTRANTS), "run", sys.stderr.isatty()) as advance:
        results = race.race(experiment, ROUNDS, advance)
    heading, *rest = report.summary(experiment, results)
    table = "\n".join([heading, f"Best of {ROUNDS} runs on {processor()}.", *rest])
    print(table)

    page, marked = DOCS / "performance.md", r"(?s)(?<=<!-- table -->\n).*?(?=\n<!-- end -->)"
    text, found = re.subn(marked, f"{table}\n", page.read_text("utf-8"))
    if not found:
        sys.exit(f"{page} has lost the comments that mark its table")
    page.write_text(text, "utf-8")
    report.save_pictures(Path(), experiment, results)
    keep("race.png")


def draw(name: str) -> None:
    """The picture of a guide, or of a script in examples/."""
    if (guide := DOCS / "guides" / f"{name}.md").exists():
        follow(guide)
    else:
        script = DOCS.parent / "examples" / f"{name}.py"
        subprocess.run([sys.executable, script, f"{name}.png"], check=True)
    keep(f"{name}.png")


def main(names: list[str]) -> None:
    everything = [page.stem for page in DOCS.glob("guides/*.md")] + ["shaken_photograph"]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if not names:
            measure_race()
        for name in names or everything:
            draw(name)


if __name__ == "__main__":
    main(sys.argv[1:])
