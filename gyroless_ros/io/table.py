"""The one reader of text tables, as loggers write them and as spreadsheets save them again."""

import csv
import logging
import re
from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from gyroless_ros.errors import GyrolessError
from gyroless_ros.geometry.rotations import Array
from gyroless_ros.inputs.limits import MAX_LINE_CHARACTERS, MAX_TABLE_BYTES
from gyroless_ros.io.files import PathLike, open_text
from gyroless_ros.io.stamps import DIGITS, declared_unit, infer_unit, parse_stamp

logger = logging.getLogger(__name__)

_HEAD_ROWS = 400
_MAX_PREAMBLE_ROWS = 200
_NUMBER = re.compile(r"\s*[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d{1,3})?\s*", re.ASCII)
_TIME_NAME = re.compile(r"(header|frame|sensor)?(t|time|stamp|timestamp)s?([mnuµμ]?s|secs?)?")


class Table:
    """A file of rows, streamed. Its encoding, separator, heading and time unit are detected.

    `time_unit` is the unit to assume where the heading names none.
    """

    def __init__(self, path: PathLike, time_unit: str | None = None) -> None:
        self.path = Path(path)
        self._time_unit = time_unit
        head = list(islice(self._lines(), _HEAD_ROWS))
        self._separator = _separator([line for _, line in head])
        rows = [(number, self._split(line.lstrip("#%"))) for number, line in head]
        is_data = [
            line[0] not in "#%" and _is_data(cells)
            for (_, line), (_, cells) in zip(head, rows, strict=True)
        ]
        if not any(is_data[:_MAX_PREAMBLE_ROWS]):
            raise GyrolessError(f"{self.path} has no rows of numbers; check that it is complete")
        start = is_data.index(True)
        self.width = len(rows[start][1])
        self.headings = _heading([cells for _, cells in rows[:start]], self.width)
        """As written; empty where the file has none."""
        self.names = [_plain(heading) for heading in self.headings]
        self._first_line = rows[start][0]
        self._head = [cells for (_, cells), data in zip(rows, is_data, strict=True) if data]
        self._line = 0

    def find(self, *names: str) -> int | None:
        """The column with the first of these names, whatever its case, punctuation and unit."""
        return next((self.names.index(n) for n in map(_plain, names) if n in self.names), None)

    def find_all(self, *spellings: str) -> list[int] | None:
        """The columns of the first complete spelling, each written like `"ax ay az"`."""
        for spelling in spellings:
            found = [column for name in spelling.split() if (column := self.find(name)) is not None]
            if len(found) == len(spelling.split()):
                return found
        return None

    def require(self, *names: str) -> int:
        column = self.find(*names)
        if column is None:
            raise self.missing(names[0])
        return column

    def missing(self, wanted: str) -> GyrolessError:
        """The error for columns that are not there."""
        found = ", ".join(self.headings)[:300] or "no heading"
        return GyrolessError(
            f"{self.path} has no column {wanted} (found: {found}); name them in a heading row"
        )

    @cached_property
    def time_column(self) -> int:
        """The column named like a time; else the first, unless that only numbers the rows."""
        for column, name in enumerate(self.names):
            if _TIME_NAME.fullmatch(name):
                return column
        first = [row[0].strip() for row in self._head]
        counts = first[0] in ("0", "1") and first == [
            str(int(first[0]) + row) for row in range(len(first))
        ]
        return int(counts and len(first) > 2 and self.width > 1)

    @cached_property
    def time_unit(self) -> str:
        column = self.time_column
        texts = [row[column] for row in self._head if len(row) > column]
        texts = [text.replace(",", ".") for text in texts if _NUMBER.fullmatch(text)]
        if not texts:
            raise GyrolessError(
                f"{self.path}: column {column + 1} holds no stamps; name the column of stamps "
                "'timestamp', and write them as plain numbers"
            )
        declared = declared_unit(self.headings[column]) if self.headings else None
        return infer_unit(texts, declared or self._time_unit, str(self.path))

    def rows(self) -> Iterator[list[str]]:
        """The cells of each row below the heading."""
        short: int | None = None
        for number, line in self._lines():
            if number < self._first_line or line[0] in "#%":
                continue
            cells = self._split(line)
            if not any(cells) or cells == self.headings:
                continue
            if short is not None:
                raise GyrolessError(
                    f"{self.path}, line {short}: fewer than {self.width} columns; mend that line"
                )
            if len(cells) < self.width and not line.endswith(self._separator or " "):
                short = number
                continue
            self._line = number
            yield cells
        if short is not None:
            logger.warning("%s ends in an incomplete row (line %d); ignored it", self.path, short)

    def stamped_rows(self) -> Iterator[tuple[int, list[str]]]:
        """The stamp in nanoseconds and the cells of each row."""
        column, digits = self.time_column, DIGITS[self.time_unit]
        for cells in self.rows():
            text = cells[column] if column < len(cells) else ""
            try:
                stamp = parse_stamp(text.replace(",", "."), digits)
            except (ValueError, ArithmeticError):
                raise self._unreadable(text, "a stamp") from None
            yield stamp, cells

    def stamped(self, columns: Sequence[int | str]) -> Iterator[tuple[int, list[float]]]:
        """The stamp and the numbers in `columns` of each row. An empty cell is NaN."""
        indices = [self.require(c) if isinstance(c, str) else c for c in columns]
        for stamp, cells in self.stamped_rows():
            try:
                values = [float(cells[i]) for i in indices]
            except (ValueError, IndexError):
                values = [self._number(cells[i] if i < len(cells) else "") for i in indices]
            yield stamp, values

    def arrays(self, columns: Sequence[int | str]) -> tuple[Array, Array]:
        """All stamps (N,) and numbers (N, len(columns)) at once."""
        stamps, numbers = array("q"), array("d")
        for stamp, values in self.stamped(columns):
            stamps.append(stamp)
            numbers.extend(values)
        return np.array(stamps, np.int64), np.array(numbers).reshape(len(stamps), len(columns))

    def _number(self, text: str) -> float:
        if text.strip().lower() in ("", "na", "n/a", "#n/a", "null", "none"):
            return float("nan")
        try:
            return float(text.replace(",", "."))
        except ValueError:
            raise self._unreadable(text, "a number") from None

    def _unreadable(self, text: str, kind: str) -> GyrolessError:
        return GyrolessError(
            f"{self.path}, line {self._line}: {text[:40]!r} is not {kind}; mend or delete that line"
        )

    def _lines(self) -> Iterator[tuple[int, str]]:
        with open_text(self.path, MAX_TABLE_BYTES) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), 1):
                if len(line) >= MAX_LINE_CHARACTERS:
                    raise GyrolessError(
                        f"{self.path}, line {number} is past the limit of {MAX_LINE_CHARACTERS:,} "
                        "characters; check that this is a text table"
                    )
                if not line.isascii():
                    line = line.replace("\u2212", "-").replace("\xa0", " ").replace("\ufeff", "")
                if line := line.strip(" \n\0\x1a"):
                    yield number, line

    def _split(self, line: str) -> list[str]:
        return _split(line, self._separator)


def _split(line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))


def _is_data(cells: list[str]) -> bool:
    """Numbers, or a stamp beside a file name; not a title that happens to hold a number."""
    filled = [cell for cell in cells if cell.strip()]
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
    words = sum(not any(map(str.isdigit, c)) and "nan" not in c.lower() for c in filled)
    is_index = len(filled) == 2 and any(re.search(r"\.[A-Za-z]{3,4}\s*$", c) for c in filled)
    return numbers > words or (numbers > 0 and is_index)


def _separator(lines: list[str]) -> str | None:
    """None stands for white space. Commas come late, since they may be decimal commas."""
    rows = [line for line in lines if line[0] not in "#%" and any(map(str.isdigit, line))][-20:]

    def most(test: list[bool]) -> bool:
        return 2 * sum(test) > len(rows)

    for separator in ";|":
        if most([separator in row for row in rows]):
            return separator
    if most(["\t" in row and ",\t" not in row for row in rows]):
        return None if most([bool(re.search(r"\d +-?\d", row)) for row in rows]) else "\t"
    if most([bool(re.search(r"\d +[-\w]", row)) and row.count(",") != 1 for row in rows]):
        return None
    return "," if most(["," in row for row in rows]) else None


def _heading(preamble: list[list[str]], width: int) -> list[str]:
    """The last row above the data that names its columns, skipping a row of units."""
    fitting = [
        cells
        for cells in preamble
        if len(cells) >= width and 2 * sum(bool(_plain(cell)) for cell in cells) > width
    ]
    timed = [row for row in fitting if any(_TIME_NAME.fullmatch(_plain(cell)) for cell in row)]
    return (timed or fitting or [[]])[-1]


def _plain(heading: str) -> str:
    """`" a_RS_S_x [m s^-2]"` becomes `"arssx"`."""
    return re.sub(r"[\[(].*|[\W_]", "", heading.lower())
