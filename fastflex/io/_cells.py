"""Text as rows of cells, whatever its encoding, separator and decimal mark."""

import codecs
import csv
import itertools
import re
import unicodedata
from typing import NamedTuple

# UTF-32's marks come first, because one of them starts with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Separators and decimal marks. Of those that read equally much, the first is taken.
_DIALECTS = [(",", "."), *itertools.product(";\t| ", ".,"), (",", ",")]
_CLEANING = str.maketrans({"−": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})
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
_ASSIGNMENT = re.compile(r"^\s*\w+\s*=\s*(?=\[)")
_ROW_END = re.compile(r"\]\s*,?\s*\[|;")


class Row(NamedTuple):
    """The cells of a row and their values, which are None where a cell is not a number."""

    line: int
    cells: list[str]
    values: list[float | None]
    separator: str
    #: The ends, "first" or "last", from which an empty cell was dropped.
    trimmed: frozenset[str] = frozenset()

    @property
    def numbers(self) -> int:
        return len(self.values) - self.values.count(None)

    @property
    def numeric(self) -> bool:
        return None not in self.values

    def part(self, columns: slice) -> "Row":
        return self._replace(cells=self.cells[columns], values=self.values[columns])


def decode(raw: bytes) -> str:
    """The text in `raw`, by its byte-order mark or the places of its zero bytes.

    Detectors go by language, and take a table in UTF-8 that has minus signs for a code page.
    """
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every code page, and titles are not kept.
        return raw.decode("latin-1")


def _lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines without remarks. A matrix in Python's or MATLAB's brackets has one per row."""
    text = unicodedata.normalize("NFKC", text).translate(_CLEANING)
    lines = [_ASSIGNMENT.sub("", _REMARK.sub("", line)) for line in text.splitlines()]
    whole = "".join(lines).strip().removesuffix(";")
    matrix = whole.startswith("[") and whole.endswith("]")
    return [
        (number, re.sub(r"[][]", " ", row))
        for number, line in enumerate(lines, 1)
        for row in (_ROW_END.split(line) if matrix else [line])
    ]


def _value(cell: str, mark: str) -> float | None:
    if not _NUMBERS[mark].fullmatch(cell):
        # Among decimal commas, a point that cannot separate thousands is decimal too.
        return _value(cell, ".") if mark == "," and "," not in cell else None
    digits = re.sub("[,'’ ]" if mark == "." else "[.'’ ]", "", cell)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def _rows(lines: list[tuple[int, str]], separator: str, mark: str) -> list[Row]:
    rows = []
    for number, line in lines:
        text = " ".join(line.split()) if separator == " " else line
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        cells = [cell.strip().strip("'") for cell in cells]
        trimmed = frozenset(["last"] if cells and not cells[-1] else [])
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            trimmed |= set() if cells[0] else {"first"}
            values = [_value(cell, mark) for cell in cells]
            rows.append(Row(number, cells, values, separator, trimmed))
    return rows


def _without_words(rows: list[Row]) -> list[Row]:
    """Drop the columns at either side that are empty or hold labels and notes."""
    for edge, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while True:
            most = max((row.numbers for row in rows), default=0)
            body = [row for row in rows if 2 * row.numbers > most]
            if len(body) < 2 or any(row.values[edge] is not None for row in body):
                break
            rows = [row.part(rest) for row in rows if len(row.cells) > 1]
    return rows


def read_rows(text: str) -> list[Row]:
    """The rows that are not empty, in the dialect that makes the most of them numbers."""

    def score(rows: list[Row]) -> tuple[int, int]:
        return sum(row.numeric for row in rows), sum(row.numbers for row in rows)

    lines = _lines(text)
    return max((_without_words(_rows(lines, *dialect)) for dialect in _DIALECTS), key=score)
