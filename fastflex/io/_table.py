"""The array in a text table, without its titles and the numbering of its rows and columns."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fastflex._support.checks import Array
from fastflex.io._cells import Row, decode, read_rows
from fastflex.io._dataset import Dataset, Part
from fastflex.io._formats import TEXT
from fastflex.io._image import Image
from fastflex.io._source import Refused, Source

_MAX_BYTES = 2**28
_NO_TABLE = (
    "the file is not an image in TIFF, PNG, JPEG, FITS or another format that fastflex reads, nor "
    "a table of numbers"
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CORNER = re.compile(r"|y|rows?|index", re.IGNORECASE)


def _is_ruler(values: Sequence[float | None]) -> bool:
    """Whether these count from 0 or 1, or are evenly spaced coordinates around 0."""
    if len(values) < 2 or None in values:
        return False
    ticks = np.array(values, np.float64)
    if ticks[0] in (0, 1) and (np.diff(ticks) == 1).all():
        return True
    around = len(ticks) > 2 and ticks[0] * ticks[-1] < 0 and np.isfinite(ticks).all()
    return bool(around and np.allclose(np.diff(ticks), ticks[1] - ticks[0], 0.01, 0))


def _width(rows: list[Row]) -> int:
    widths = [len(row.cells) for row in rows if row.numeric]
    return max(set(widths), key=lambda n: (widths.count(n), n))


def _without_index(rows: list[Row], notes: list[str]) -> list[Row]:
    """Drop a numbered first column and the header that shows it, as pandas, R and ImageJ write."""
    width = _width(rows)
    body = [row for row in rows if row.numeric and len(row.cells) == width]
    above = rows[: rows.index(body[0])]
    if width < 2 or not above or not _is_ruler([row.values[0] for row in body]):
        return rows
    head = above[-1]
    names = head.part(slice(1 - width, None))
    numbered = _is_ruler(names.values)
    cornered = len(head.cells) == width and (numbered or _CORNER.fullmatch(head.cells[0]))
    if not (cornered or len(head.cells) == width - 1) or (names.numbers and not numbered):
        return rows
    if head.cells[0]:
        notes.append("the first column was taken as the numbers of the rows")
    return above[:-1] + [row.part(slice(1, None)) for row in rows[len(above) :] if row.cells[1:]]


def _slip(row: Row) -> Refused:
    column = row.values.index(None)
    what = f"{row.cells[column][:40]!r} is not a number" if row.cells[column] else "no value"
    return Refused(
        f"line {row.line}, column {column + 1}: {what}; mend it, or put # before a remark"
    )


def _body(rows: list[Row], notes: list[str]) -> list[Row]:
    """The rows of numbers, without titles and footers. A row with a slip in it is no title."""
    if not any(row.numeric for row in rows):
        slips = (_slip(row) for row in rows if 2 * row.numbers > len(row.cells))
        raise next(slips, Refused(_NO_TABLE))
    rows = _without_index(rows, notes)
    width = _width(rows)
    places = [i for i, row in enumerate(rows) if row.numeric]
    for i, row in enumerate(rows):
        if row.numeric and len(row.cells) != width:
            raise Refused(
                f"line {row.line} has {len(row.cells)} numbers, and others have {width}; mend it, "
                "or put # before a remark"
            )
        full = len(row.cells) >= width
        like_data = 2 * row.numbers > len(row.cells) or None not in row.values[:width]
        if not row.numeric and (places[0] < i < places[-1] or (full and like_data)):
            raise _slip(row)
    return [rows[i] for i in places]


def _check_marks(rows: list[Row]) -> None:
    """Refuse numbers in which a comma or a point could mean either of two things."""
    advice = "save the table with decimal points and no thousands separators"
    cells = [(row, cell) for row in rows for cell in row.cells]
    marked = [(row, cell) for row, cell in cells if re.search("[.,]", cell)]
    if 0 < len(marked) < len(cells) and all(_THOUSANDS.fullmatch(cell) for _, cell in marked):
        row, cell = marked[0]
        if "," in cell or row.separator == ";":
            raise Refused(
                f"line {row.line}: {cell!r} may have a decimal mark or a thousands separator; "
                + advice
            )
    if not marked and all(row.separator == "," and row.cells[:-1] == ["0"] for row in rows):
        pair = ",".join(rows[0].cells)
        raise Refused(f"line {rows[0].line}: {pair!r} may be one number or two; {advice}")


def _check_grid(data: Array) -> None:
    """Refuse a list of pixels, whose order of coordinates cannot be known."""
    places = data[:, :-1]
    sizes = [len(np.unique(column)) for column in places.T]
    whole = len(sizes) in (2, 3) and min(sizes) > 1 and math.prod(sizes) == len(data)
    if whole and len(np.unique(places, axis=0)) == len(data):
        raise Refused(
            "each line holds a pixel's coordinates and value; save the values alone, with one "
            "line for each row of pixels"
        )


def _starts_with_ruler(data: Array) -> bool:
    """Whether the first row numbers the columns of a table that is square or holds fractions."""
    height, width = data.shape
    fractions = bool((np.modf(data[1:])[0] > 0).any())
    return width > 2 and _is_ruler(data[0].tolist()) and (fractions or height == width + 1)


def _empty_edges(rows: list[Row], text: str) -> list[str]:
    """The rows and columns at the table's edges that have cells, but nothing in them."""
    lines = text.rstrip().splitlines()
    ends = frozenset.intersection(*(row.trimmed for row in rows))
    beside = {"first": lines[: rows[0].line - 1], "last": lines[rows[-1].line :]}
    empty = [
        end
        for end, others in beside.items()
        if others and all(re.fullmatch(r"\W*[,;|]\W*", line) for line in others)
    ]
    return [f"{end} column" for end in sorted(ends)] + [f"{end} row" for end in empty]


def _read_table(source: Source) -> Image:
    source.choose([""])
    with source.path.open("rb") as file:
        binary = re.search("[\0-\x08\x0e-\x19]", decode(file.read(4096)))
    if binary or source.path.stat().st_size > _MAX_BYTES:
        raise Refused(_NO_TABLE)
    text = decode(source.path.read_bytes())
    rows = _body(read_rows(text), source.notes)
    _check_marks(rows)
    data = np.array([row.values for row in rows], np.float64)
    _check_grid(data)
    # Around a square they are most likely stray separators, of which only a PSF's user is told.
    if data.shape[0] != data.shape[1] or source.expected:
        source.notes += [
            f"its {edge} is empty and was left out, which may move its centre; fill it with "
            "zeros if it is part of the table"
            for edge in _empty_edges(rows, text)
        ]
    if _starts_with_ruler(data):
        source.notes.append(f"line {rows[0].line} was taken as the numbers of the columns")
        data, rows = data[1:], rows[1:]
    elif _starts_with_ruler(data.T):
        source.notes.append("the first column was taken as the numbers of the rows")
        data = data[:, 1:]
    # The planes of a volume are blocks of equal height, with empty lines or remarks between them.
    starts = [i for i, row in enumerate(rows) if not i or row.line > rows[i - 1].line + 1]
    heights = set(np.diff([*starts, len(rows)]))
    if len(starts) > 2 and len(heights) == 1 and min(heights) > 2:
        source.notes.append(f"its {len(starts)} blocks of lines were taken as planes of a volume")
        return Image(data.reshape(len(starts), -1, data.shape[1]), "ZYX")
    if re.search(r"\[\s*\[\s*\[", text):
        raise Refused("a volume needs three or more planes, with an empty line between them")
    return Image(data, "YX")


def read_text(source: Source) -> Dataset:
    return Dataset(source.path, TEXT, [Part("", _read_table(source))])
