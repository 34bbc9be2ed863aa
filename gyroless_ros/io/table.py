"""Reads text tables, both as loggers write them and as spreadsheets save them again."""

import logging
import re
from array import array
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from statistics import median_high

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.limits import MAX_LINE_CHARACTERS, MAX_TABLE_BYTES
from gyroless_ros.io.files import PathLike, open_text
from gyroless_ros.io.stamps import DIGITS, declared_unit, infer_unit, parse_stamp
from gyroless_ros.io.table_layout import (
    TIME_NAME,
    detect_layout,
    is_comment,
    is_number,
    plain_name,
    plain_number,
    split,
)

logger = logging.getLogger(__name__)

_HEAD_ROWS = 400
_CUT_NUMBER = re.compile(r",(-|-?[\d.]{1,40}e[-+]?)$")


class Table:
    """A file of rows, streamed. Its encoding, separator, heading and time unit are detected.

    `time_unit` is the unit to assume where the heading names none.
    """

    def __init__(self, path: PathLike, time_unit: str | None = None) -> None:
        self.path = Path(path)
        self._time_unit = time_unit
        head = list(islice(self._lines(), _HEAD_ROWS))
        layout = detect_layout(tuple(line for _, line in head))
        if layout is None:
            raise GyrolessError(f"{self.path} has no rows of numbers; check that it is complete")
        self._separator = layout.separator
        self.head = layout.rows
        """The cells of the first rows of data."""
        self._first_line = head[layout.start][0]
        self.width = median_high(map(len, layout.rows))
        self.headings = layout.headings
        """The headings as written. The list is empty if the file has none."""
        self.names = [plain_name(heading) for heading in self.headings]
        self._line = 0

    def find(self, *names: str) -> int | None:
        """The column with the first of these names, whatever its case, punctuation and unit."""
        return next((self.names.index(n) for n in map(plain_name, names) if n in self.names), None)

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
            if TIME_NAME.fullmatch(name):
                return column
        first = [row[0].strip() for row in self.head]
        counts = first[0] in ("0", "1") and first == [
            str(int(first[0]) + row) for row in range(len(first))
        ]
        return int(counts and len(first) > 2 and self.width > 1)

    @cached_property
    def time_unit(self) -> str:
        column = self.time_column
        texts = [row[column] for row in self.head if len(row) > column]
        texts = [plain_number(text) for text in texts if is_number(text)]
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
        most = len(self.headings) or self.width
        least = min(most, self.width)
        for number, line in self._lines():
            if number < self._first_line or is_comment(line):
                continue
            cells = split(line, self._separator)
            is_blank = not ((cells and cells[0].strip()) or "".join(cells).strip())
            if is_blank or cells == self.headings:
                continue
            if short is not None:
                raise GyrolessError(
                    f"{self.path}, line {short}: fewer than {least} columns; fix that line"
                )
            if len(cells) > most and "".join(cells[most:]).strip():
                raise GyrolessError(
                    f"{self.path}, line {number}: more than {most} columns; name every column, "
                    "and separate the columns with semicolons if the numbers have decimal commas"
                )
            if len(cells) < least and not line.endswith(self._separator or " "):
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
            is_plain = text.replace(".", "", 1).isdigit()
            try:
                stamp = parse_stamp(text if is_plain else plain_number(text), digits)
            except (ValueError, ArithmeticError):
                raise self._unreadable(text, "a stamp") from None
            yield stamp, cells

    def stamped(
        self, columns: Sequence[int | str], spare: Sequence[int] = ()
    ) -> Iterator[tuple[int, list[float]]]:
        """The stamp and the numbers in `columns` of each row.

        An empty cell becomes NaN. In a `spare` column, so does any cell that is not a number.
        """
        indices = [self.require(c) if isinstance(c, str) else c for c in columns]
        for stamp, cells in self.stamped_rows():
            try:
                values = [float(cells[i]) for i in indices]
            except (ValueError, IndexError):
                values = [
                    self._number(cells[i] if i < len(cells) else "", i in spare) for i in indices
                ]
            yield stamp, values

    def arrays(self, columns: Sequence[int | str]) -> tuple[Array, Array]:
        """All stamps (N,) and numbers (N, len(columns)) at once."""
        stamps, numbers = array("q"), array("d")
        for stamp, values in self.stamped(columns):
            stamps.append(stamp)
            numbers.extend(values)
        return np.array(stamps, np.int64), np.array(numbers).reshape(len(stamps), len(columns))

    def _number(self, text: str, is_spare: bool) -> float:
        if text.strip().lower() in ("", "na", "n/a", "#n/a", "null", "none"):
            return float("nan")
        try:
            return float(plain_number(text))
        except ValueError:
            if is_spare:
                return float("nan")
            raise self._unreadable(text, "a number") from None

    def _unreadable(self, text: str, kind: str) -> GyrolessError:
        return GyrolessError(
            f"{self.path}, line {self._line}: {text[:40]!r} is not {kind}; fix or delete that line"
        )

    def _lines(self) -> Iterator[tuple[int, str]]:
        with open_text(self.path, MAX_TABLE_BYTES) as file:
            lines = iter(partial(file.readline, MAX_LINE_CHARACTERS), "")
            for number, line in enumerate(lines, 1):
                if len(line) >= MAX_LINE_CHARACTERS:
                    raise GyrolessError(
                        f"{self.path}, line {number} is past the limit of {MAX_LINE_CHARACTERS:,} "
                        "characters; check that this is a text table"
                    )
                if not line.endswith("\n"):  # its writer may have been killed within a number
                    line = _CUT_NUMBER.sub("", line)
                if not line.isascii():
                    line = line.replace("\u2212", "-").replace("\xa0", " ").replace("\ufeff", "")
                if line := line.strip(" \n\0\x1a"):
                    yield number, line
