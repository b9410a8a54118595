"""The text of a table as rows of cells, and a cell as a number."""

from __future__ import annotations

import cmath
import csv
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from gpmpi.job.text import INVISIBLE, MINUS_SIGNS
from gpmpi.job.wording import Mistake

SAMPLE = 40  # the rows from which a table's form is judged
_DELIMITERS = "\t;|, "
_END = "\0"  # no text file holds it
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = {**_FULL_WIDTH, **dict.fromkeys(map(ord, MINUS_SIGNS), "-"), **dict.fromkeys(map(ord, INVISIBLE))}
_FAULT = r"#(?:N/A|NV|[A-Z/0]+[!?])"  # what a spreadsheet leaves where a formula failed
_SKIPPED = re.compile(rf'[\s"]*(?:(?!{_FAULT})#|sep=|```)')
_MEANT_AS_NUMBER = re.compile(rf"[-+(=']*[.,]?\d|(?i:[-+]?(?:nan|inf|infinity|n/a|null)$)|{_FAULT}")
_DIGITS = r"(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_REAL = re.compile(rf"[-+]?{_DIGITS}")
_COMPLEX = re.compile(rf"(?:[-+]?{_DIGITS}[-+](?:{_DIGITS})?|[-+]?{_DIGITS}|[-+])j")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def numbers(self) -> int:
        """How many cells were meant as numbers, sound or not."""
        return sum(map(meant_as_number, self.cells))

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""


def plain_signs(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN)


def meant_as_number(cell: str) -> bool:
    return _MEANT_AS_NUMBER.match(cell) is not None


def to_number(cell: str) -> complex | None:
    """Also 1+2i as spreadsheets write it, and (1+2j) as NumPy does. (1) is not: to an accountant it is -1."""
    text = cell.removeprefix("'")
    if not _REAL.fullmatch(text):
        text = re.sub(r"\*?[iI]", "j", re.sub(r" ?([-+]) ?", r"\1", text)).replace("+-", "-")
        text = text[1:-1] if text.startswith("(") and text.endswith("j)") else text
        if not (_COMPLEX.fullmatch(text) or (_REAL.fullmatch(text) and "(" not in cell)):
            return None
    value = complex(text)
    return value if cmath.isfinite(value) else None


def lines(text: str) -> Iterator[str]:
    return (found[0] for found in re.finditer(r"^.*$", text, re.M))


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything but a comment."""
    cleaned = ("" if _SKIPPED.match(line) else _without_comment(line, delimiter) for line in lines(text))
    # An open quote would swallow the rest of the table in silence, and the end mark with it.
    ended = (line + "\n" for line in itertools.chain(cleaned, [_END]))
    reader, line = csv.reader(ended, delimiter=delimiter, skipinitialspace=True), 1
    with suppress(csv.Error):
        for cells in reader:
            if cells == [_END]:
                return
            if cells and _END in cells[-1]:
                break
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1
    raise Mistake(f"in line {line} of the table a cell is too long, or its closing quote is missing.")


def find_delimiter(text: str) -> str:
    """The first that splits most of the rows with numbers."""
    for delimiter in _DELIMITERS:
        try:
            data = [row for row in itertools.islice(split_rows(text, delimiter), SAMPLE) if row.numbers]
        except Mistake:
            continue  # the wrong delimiter can cut a quoted cell open
        split = [row for row in data if len(row.cells) > 1]
        cuts_complex = delimiter == " " and any("+" in row.cells or "-" in row.cells for row in split)
        if split and 2 * len(split) >= len(data) and not cuts_complex:
            return delimiter
    return ","


def _without_comment(line: str, delimiter: str) -> str:
    if " # " in line and '"' not in line:
        line = line.partition(" # ")[0]
    return " ".join(line.split()) if delimiter == " " else line
