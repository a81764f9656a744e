"""Tables of numbers in text, as people type them and as spreadsheets save them."""

import codecs
import csv
import itertools
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from fastflex.io._image import Image
from fastflex.io._source import Refused, Source

_MAX_BYTES = 2**28
_NO_TABLE = "the file is not an image in a known format, nor a table of numbers"
# UTF-32's marks come first, because one of them starts with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Separators and decimal marks. Of those that read equally much, the first is taken.
_DIALECTS = [(",", "."), *itertools.product(";\t| ", ".,"), (",", ",")]
_CLEANING = str.maketrans({"−": "-", "[": " ", "]": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group}'’ ]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([ed][+-]?\d+)?|[+-]?(nan|inf)",
        re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}
# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells and not remarks.
_REMARK = re.compile(r"(^|\s)#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]).*|^\s*(%|//).*")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]
    values: list[float | None]

    @property
    def numeric(self) -> bool:
        return None not in self.values


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every code page, and titles are not kept.
        return raw.decode("latin-1")


def _value(cell: str, mark: str) -> float | None:
    if not _NUMBERS[mark].fullmatch(cell):
        # Among decimal commas, a point that cannot separate thousands is decimal too.
        return _value(cell, ".") if mark == "," and "," not in cell else None
    digits = re.sub("[,'’ ]" if mark == "." else "[.'’ ]", "", cell)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def _rows(lines: list[tuple[int, str]], separator: str, mark: str) -> list[_Row]:
    rows = []
    for number, line in lines:
        text = " ".join(line.split()) if separator == " " else line
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        cells = [cell.strip().strip("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(number, cells, [_value(cell, mark) for cell in cells]))
    return rows


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop columns that are empty or label the rows, as spreadsheets and pandas write them."""
    while True:
        body = [row for row in rows if len(row.cells) > 1 and None not in row.values[1:]]
        if len(body) < 2:
            return rows
        numbering = [[str(n + first) for n in range(len(body) - 1)] for first in (0, 1)]
        if not body[0].cells[0] and [row.cells[0] for row in body[1:]] in numbering:
            rows = [row for row in rows if row is not body[0]]
        elif any(row.values[0] is not None for row in body):
            heads = [row for row in rows if row.line < body[0].line and len(row.cells) > 1]
            counted = [[str(n + first) for n in range(len(body))] for first in (0, 1)]
            if not heads or heads[-1].cells[0] or [row.cells[0] for row in body] not in counted:
                return rows
        rows = [_Row(row.line, row.cells[1:], row.values[1:]) for row in rows if row.cells[1:]]


def _best_reading(lines: list[tuple[int, str]]) -> list[_Row]:
    def score(rows: list[_Row]) -> tuple[int, int]:
        numbers = sum(len(row.values) - row.values.count(None) for row in rows)
        return sum(row.numeric for row in rows), numbers

    return max((_without_labels(_rows(lines, *dialect)) for dialect in _DIALECTS), key=score)


def _check_thousands(rows: list[_Row], points_are_decimal: bool) -> None:
    """Refuse whole numbers among which "1,234" or "1.234" could be either of two values."""
    cells = [(row, cell) for row in rows for cell in row.cells]
    marked = [(row, cell) for row, cell in cells if re.search("[.,]", cell)]
    if 0 < len(marked) < len(cells) and all(_THOUSANDS.fullmatch(cell) for _, cell in marked):
        row, cell = marked[0]
        if "," in cell or not points_are_decimal:
            raise Refused(
                f"line {row.line}: {cell!r} may have a decimal mark or a thousands separator; "
                "save the table with decimal points and no thousands separators"
            )


def _slip(row: _Row) -> Refused:
    column = row.values.index(None)
    what = f"{row.cells[column][:40]!r} is not a number" if row.cells[column] else "no value"
    return Refused(
        f"line {row.line}, column {column + 1}: {what}; mend it, or put # before a remark"
    )


def _body(rows: list[_Row], source: Source) -> list[_Row]:
    """The rows of numbers, without titles and footers. A row with a slip in it is no title."""
    numeric = [row for row in rows if row.numeric]
    if not numeric:
        for row in rows:
            if 2 * row.values.count(None) < len(row.values):
                raise _slip(row)
        raise Refused(_NO_TABLE)
    widths = [len(row.cells) for row in numeric]
    width = max(set(widths), key=lambda n: (widths.count(n), n))
    for row in rows:
        inside = numeric[0].line < row.line < numeric[-1].line
        numbers = len(row.values) - row.values.count(None)
        if not row.numeric and (inside or (2 * numbers > width and len(row.cells) >= width)):
            raise _slip(row)
        if row.numeric and len(row.cells) != width:
            raise Refused(f"line {row.line} has {len(row.cells)} numbers, and others have {width}")
    counting = [[str(n + first) for n in range(width)] for first in (0, 1)]
    fractions = any(value and value % 1 for row in numeric for value in row.values)
    if width > 2 and numeric[0].cells in counting and (fractions or len(numeric) == width + 1):
        source.notes.append(f"line {numeric[0].line} was taken as the numbers of the columns")
        return numeric[1:]
    return numeric


def read_text(source: Source) -> Image:
    source.choose([""])
    with source.path.open("rb") as file:
        binary = re.search("[\0-\x08\x0e-\x19]", _decode(file.read(4096)))
    if binary or source.path.stat().st_size > _MAX_BYTES:
        raise Refused(_NO_TABLE)
    text = unicodedata.normalize("NFKC", _decode(source.path.read_bytes())).translate(_CLEANING)
    lines = [(number, _REMARK.sub("", line)) for number, line in enumerate(text.splitlines(), 1)]
    rows = _body(_best_reading(lines), source)
    _check_thousands(rows, points_are_decimal=";" not in lines[rows[0].line - 1][1])
    data = np.array([row.values for row in rows], np.float64)
    # The planes of a volume are blocks of equal height, with empty lines or remarks between them.
    starts = [i for i, row in enumerate(rows) if not i or row.line > rows[i - 1].line + 1]
    heights = set(np.diff([*starts, len(rows)]))
    if len(starts) > 2 and len(heights) == 1 and min(heights) > 2:
        source.notes.append(f"its {len(starts)} blocks of lines were taken as planes of a volume")
        return Image(data.reshape(len(starts), -1, data.shape[1]), "ZYX")
    return Image(data, "YX")
