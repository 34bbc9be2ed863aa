"""Working out from a table's first lines how it is laid out."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

_GROUPED = re.compile(r"\s*([-+]?\d{1,3}([,.' ])\d{3}(?:\2\d{3})+)(?:(?!\2)[.,](\d+))?\s*")
_NUMBER = re.compile(r"\s*[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?\s*", re.ASCII)
TIME_NAME = re.compile(r"(header|frame|sensor)?(t|time|stamp|timestamp)s?([mnuµμ]?s|secs?)?")
_SPREADSHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!")
# Other errors, such as #NULL! and #WERT!, differ from a comment by the number that follows.
_ERROR_IN_A_ROW = re.compile(r"#(NV|[¡¿]?\w[\w/]+[!?])[,;|\t]\s*[-+#\d]")


class Layout(NamedTuple):
    separator: str | None
    """None stands for white space."""
    headings: list[str]
    """Empty where the table has none."""
    start: int
    """Index of the first line of data."""
    rows: list[list[str]]
    """The cells of the lines of data."""


@lru_cache(maxsize=4)  # a recording opens its tables several times
def detect_layout(lines: tuple[str, ...]) -> Layout | None:
    """Finds the separator, the heading and the first row of data.

    A row is data if it has the shape of most numeric rows. Titles and headings come before the
    data.
    """
    separator = _separator(lines)
    rows = [[] if is_comment(line) else split(line, separator) for line in lines]
    shapes = [(_numeric(row), sum(bool(cell.strip()) for cell in row)) for row in rows]
    common = Counter(shape for shape in shapes if shape[0])
    if not common:
        return None
    numeric, filled = max(common, key=lambda shape: (common[shape], len(shape[0]), shape[1]))
    data = [
        index
        for index, (its_numeric, its_filled) in enumerate(shapes)
        if min(numeric) in its_numeric and 2 * its_filled > filled
    ]
    below, headings = _heading(lines[: data[0]], separator, filled)
    # A damaged first row must be reported like any other, not taken for a title.
    damaged = (i for i in range(below, data[0]) if re.search(r"\d{3}|\d[.,]\d", " ".join(rows[i])))
    return Layout(separator, headings, next(damaged, data[0]), [rows[index] for index in data])


def split(line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    line = line.replace("\0", "") if separator else " ".join(line.replace("\0", "").split())
    return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))


def is_comment(line: str) -> bool:
    return line[0] in "#%" and not (
        line.startswith(_SPREADSHEET_ERRORS) or _ERROR_IN_A_ROW.match(line)
    )


def plain_name(heading: str) -> str:
    """`" a_RS_S_x [m s^-2]"` becomes `"arssx"`."""
    return re.sub(r"[\[(].*|[\W_]", "", heading.lower())


def plain_number(text: str) -> str:
    """Rewrites a number with a decimal point.

    It removes thousands separators only if there are two or more, because a single one could be a
    decimal mark.
    """
    if grouped := _GROUPED.fullmatch(text):
        return grouped[1].replace(grouped[2], "") + (f".{grouped[3]}" if grouped[3] else "")
    return text.replace(",", ".")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _NUMBER.fullmatch(plain_number(text)))


def _numeric(cells: list[str]) -> frozenset[int]:
    return frozenset(index for index, cell in enumerate(cells) if is_number(cell))


def _separator(lines: Sequence[str]) -> str | None:
    """Detects the separator. It tries commas last, because they may be decimal commas."""
    rows = [line for line in lines if not is_comment(line) and re.search(r"\d", line)][-20:]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, row)) for row in rows) > len(rows)

    for separator in ";|":
        if in_most(re.escape(separator)):
            return separator
    if in_most(r"^[-\d.,]*\d +[-\w]") and not in_most(r"^\d{1,3}( \d{3}){2}"):
        return None
    if in_most(r"[^,]\t"):
        return "\t"
    return "," if in_most(",") else None


def _heading(preamble: Sequence[str], separator: str | None, width: int) -> tuple[int, list[str]]:
    """The index below the last row that names the columns, and those names."""
    timed, others = [], []
    for below, line in enumerate(preamble, 1):
        text = line.lstrip("#%")
        if separator is None:  # keep each unit with its name
            text = re.sub(r" *[\[(][^\])]{0,20}[\])]", lambda unit: unit[0].replace(" ", ""), text)
        cells = split(text, separator)
        names = [name for name in map(plain_name, cells) if name]
        if 2 * len(names) <= width or (separator is None and len(cells) != width):
            continue
        if any(map(TIME_NAME.fullmatch, names)):
            timed.append((below, cells))
        elif len(cells) >= width and (separator or not is_comment(line)):
            others.append((below, cells))
    return (timed or others or [(len(preamble), [])])[-1]
