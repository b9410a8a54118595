"""Tables of numbers, as spreadsheets and scripts save them."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpmpi.job.entry import plain_name
from gpmpi.job.text import INVISIBLE, MINUS_SIGNS
from gpmpi.job.wording import Mistake, describe, listing, shorten, suggestion

_PLAIN = {**dict.fromkeys(map(ord, MINUS_SIGNS), "-"), **dict.fromkeys(map(ord, INVISIBLE))}
_DELIMITERS = "\t;|, "
_SAMPLE = 40
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NUMBER_START = re.compile(r"[-+(=']*\.?\d|[-+]?(?:nan|inf)$", re.I)

Row = tuple[int, list[str]]  # a line number and its cells


def to_number(cell: str) -> complex | None:
    """Also 1+2i as spreadsheets write it, and (1+2j) as NumPy does."""
    text = re.sub(r"\s*([-+()])\s*", r"\1", cell.strip().removeprefix("'"))
    if not re.fullmatch(r"[-+().\deE]*(?:\*?[iI]|[jJ])?[-+().\deE]*", text) or text.isalpha():
        return None
    try:
        value = complex(re.sub(r"\*?[iI]", "j", text))
    except ValueError:
        return None
    return value if np.isfinite(value) else None


class Table:
    """Rows of numbers under an optional header. Titles, comments and empty rows and columns are passed over."""

    def __init__(self, name: str, text: str) -> None:
        self.name = shorten(name, 200)
        self._text = text if text.isascii() else text.translate(_PLAIN)
        self._delimiter = self._find_delimiter()
        sample = list(itertools.islice(self._split(self._delimiter), _SAMPLE))
        first = _first_data_row(sample)
        if first is None:
            raise Mistake(f"{self.name} has no rows of numbers.")
        self._start = sample[first][0]
        header = self._find_header(sample[:first], sample[first][1])
        self._matrix = self._read_at_once(len(header))
        if self._matrix is not None:
            self._columns = list(range(self._matrix.shape[1]))
        else:
            filled = {index for _, cells in self._rows for index, cell in enumerate(cells) if cell}
            self._columns = sorted(filled | {index for index, cell in enumerate(header) if cell})
            self._check_widths(header)
        self.header = [plain_name("".join(header[k : k + 1])) for k in self._columns] if header else []

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._rows if self._matrix is None else self._matrix), len(self._columns)

    def find(self, *labels: str) -> int | None:
        """The column with the first of these labels that the header has, in its own letter case if possible."""
        for label, fold in itertools.product(labels, (str, str.casefold)):
            found = [index for index, cell in enumerate(self.header) if fold(cell) == fold(label)]
            if len(found) > 1:
                raise Mistake(f"{self.name} has {len(found)} columns named '{shorten(label)}'. Rename one.")
            if found:
                return found[0]
        return None

    def require(self, label: str) -> int:
        index = self.find(plain_name(label))
        if index is None:
            hint = suggestion(label, self.header) or " It has no header: give the column's number, from 0."
            raise Mistake(f"{self.name} has no column '{shorten(label)}'.{hint}")
        return index

    def column(self, index: int, empty: complex | None = None) -> np.ndarray:
        """`empty` is what an empty cell stands for, if anything."""
        if self._matrix is not None:
            return self._matrix[:, index]
        position = self._columns[index]
        cells = [row[position] if position < len(row) else "" for _, row in self._rows]
        values = [_cell_value(cell, empty) for cell in self._with_points(cells)]
        if None in values:
            row = values.index(None)
            label = f"'{shorten(self.header[index])}'" if self.header else index
            found = f"has {describe(cells[row])}" if cells[row] else "is empty"
            raise Mistake(f"{self.place(row)}: column {label} {found}. Write a number, such as 0.5 or 1+2j.")
        return np.array(values)

    def is_numeric(self, index: int) -> bool:
        position = self._columns[index]
        return any(_numbers(cells[position : position + 1]) for _, cells in self._rows)

    def place(self, row: int) -> str:
        return f"{self.name}, line {self._rows[row][0]}"

    @cached_property
    def _rows(self) -> list[Row]:
        rows = [row for row in self._split(self._delimiter) if row[0] >= self._start]
        # A note under the table is one cell of words, set off by an empty line.
        for index in range(len(rows) - 1, 0, -1):
            if _count(rows[index][1]) > 1 or _numbers(rows[index][1]):
                break
            if rows[index][0] > rows[index - 1][0] + 1:
                return rows[:index]
        return rows

    def _split(self, delimiter: str) -> Iterator[Row]:
        for number, line in enumerate(_lines(self._text), 1):
            if not line.lstrip(' \t"').startswith(("#", "sep=")) and any(
                cells := self._cells(line, delimiter)
            ):
                yield number, cells

    def _cells(self, line: str, delimiter: str) -> list[str]:
        if delimiter == " ":
            line = " ".join(line.split())
        if '"' not in line:
            return [cell.strip() for cell in line.partition(" #")[0].split(delimiter)]
        try:
            return [
                cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
        except csv.Error as error:
            raise Mistake(f"{self.name} is not a table of numbers: {error}.") from None

    def _find_delimiter(self) -> str:
        """The first that splits most rows so that numbers appear. A single column keeps its commas."""
        for delimiter in _DELIMITERS:
            rows = [cells for _, cells in itertools.islice(self._split(delimiter), _SAMPLE)]
            data = [cells for cells in rows if _numbers(cells)]
            split = [cells for cells in data if len(cells) > 1]
            is_complex = delimiter == " " and any(cell in ("+", "-") for cells in split for cell in cells)
            if split and 2 * len(split) >= len(data) and not is_complex:
                return delimiter
        return ","

    def _find_header(self, above: list[Row], first: list[str]) -> list[str]:
        """The last row above the numbers that is no mere title, or a comment as NumPy's savetxt writes it."""
        wide = [cells for _, cells in above if _count(cells) > 1]
        if wide and _count(first) > 1:
            return wide[-1]
        if above:
            # One word over two columns of digits is the header of a column with decimal commas.
            is_title = _count(first) > 1 and (" " in "".join(above[-1][1]) or _count(first) > 2)
            return [] if is_title else above[-1][1]
        before = list(itertools.islice(_lines(self._text), max(self._start - 2, 0), self._start - 1))
        cells = self._cells("".join(before).lstrip("# "), self._delimiter)
        return cells if _count(cells) == len(cells) == len(first) and not _numbers(cells) else []

    def _read_at_once(self, header_width: int) -> np.ndarray | None:
        """A clean table takes NumPy's reader, and no loop in Python."""
        delimiter = None if self._delimiter == " " else self._delimiter
        lines = io.TextIOWrapper(io.BytesIO(self._text.encode(errors="replace")), encoding="utf-8")
        try:
            matrix = np.loadtxt(lines, delimiter=delimiter, skiprows=self._start - 1, comments=None, ndmin=2)
        except ValueError:
            return None
        return matrix if header_width in (0, matrix.shape[1]) and np.isfinite(matrix).all() else None

    def _check_widths(self, header: list[str]) -> None:
        width = len(header) or Counter(len(cells) for _, cells in self._rows).most_common(1)[0][0]
        for line, cells in self._rows if header else ():
            if any(cells[width:]):
                raise Mistake(
                    f"{self.name}, line {line}: has more cells than the header ({listing(header)}). "
                    "Name every column, and write a decimal point, as in 0.5."
                )

    def _with_points(self, cells: list[str]) -> list[str]:
        """Decimal commas are clear if the column has no points, and one comma cannot mark thousands."""
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if not commas:
            return cells
        if any("." in cell for cell in cells) or all(_THOUSANDS.fullmatch(cells[row]) for row in commas):
            raise Mistake(
                f"{self.place(commas[0])}: the comma in {describe(cells[commas[0]])} is ambiguous. "
                "Write a decimal point, and no mark for thousands."
            )
        return [cell.replace(",", ".") for cell in cells]


def _lines(text: str) -> Iterator[str]:
    return (found[0] for found in re.finditer(r"^.*$", text, re.M))


def _cell_value(cell: str, empty: complex | None) -> complex | None:
    return to_number(cell) if cell else empty


def _count(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _numbers(cells: list[str]) -> int:
    return sum(_NUMBER_START.match(cell) is not None for cell in cells)


def _first_data_row(rows: list[Row]) -> int | None:
    """The first row with a number in it, unless it is a title or a header that only has one among words."""
    for index, (_, cells) in enumerate(rows):
        values = [cell for cell in cells if to_number(cell.replace(",", ".")) is not None]
        usual = max((_count(later) for _, later in rows[index : index + 3]), default=0)
        is_note = len(values) < _count(cells) < usual and any(
            not _numbers(r) for _, r in rows[index : index + 3]
        )
        if values and not is_note:
            return index
    return None
