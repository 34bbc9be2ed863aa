"""Stamps as text: exact to the nanosecond, in whichever unit the file uses."""

import re
from decimal import Decimal
from itertools import pairwise
from statistics import median

from gyroless_ros.core.errors import GyrolessError

DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}
"""Powers of ten from each unit to nanoseconds."""

_UNIT_WORDS = {
    "ns": "ns|nsecs?|nanos|nanosec(ond)?s?",
    "us": "[uµμ]s|[uµμ]secs?|micros|microsec(ond)?s?",
    "ms": "ms|msecs?|millis|millisec(ond)?s?",
    "s": "s|secs?|seconds?",
}
_YEARS_2000_TO_2050_NS = (0.94e18, 2.53e18)


def format_seconds(stamp_ns: int) -> str:
    seconds, nanoseconds = divmod(abs(int(stamp_ns)), 10**9)
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{nanoseconds:09d}"


def parse_stamp(text: str, digits: int) -> int:
    """Nanoseconds from a number in a unit of 10**digits ns. A float would lose the last 200 ns."""
    whole, _, fraction = text.strip().partition(".")
    if fraction.isdigit() or (whole and not fraction):
        try:
            stamp = int(whole + fraction[:digits].ljust(digits, "0"))
        except ValueError:
            stamp = _parse_scientific(text, digits)
    else:
        stamp = _parse_scientific(text, digits)
    if abs(stamp) >= 2**63:
        raise ValueError(text)
    return stamp


def _parse_scientific(text: str, digits: int) -> int:
    if not abs(float(text)) < 2**63:
        raise ValueError(text)
    return int(Decimal(text).scaleb(digits))


def declared_unit(heading: str) -> str | None:
    """The unit that a column's heading names, as in `timestamp [ns]` or `time_ms`."""
    for unit, words in _UNIT_WORDS.items():
        if re.search(rf"(?<![a-zµμ])({words})(?![a-z])", heading.lower()):
            return unit
    return None


def infer_unit(texts: list[str], declared: str | None, source: str) -> str:
    """The unit of a file's first stamps: the declared one, unless no sensor runs at that rate.

    Units are a thousand apart, so a rate between 2.5 Hz and 2.5 kHz fits exactly one of them.
    """
    values = [Decimal(text) for text in texts]
    steps = [float(b - a) for a, b in pairwise(sorted(set(values)))]
    size = abs(float(median(values)))
    low, high = _YEARS_2000_TO_2050_NS
    dated = next((unit for unit, digits in DIGITS.items() if low < size * 10**digits < high), None)
    if not steps:
        if len(values) > 5:
            raise _rounded(source, texts[0])
        return declared or dated or "s"

    def seconds(unit: str) -> float:
        return median(steps) * 10.0 ** (DIGITS[unit] - 9)

    if declared and 0.9e-4 <= seconds(declared) <= 30:
        unit = declared
    elif dated and 0.9e-4 <= seconds(dated) <= 2:
        unit = dated
    else:
        fitting = (unit for unit in DIGITS if 4e-4 <= seconds(unit) < 0.4)
        unit = next(fitting, declared or dated or "s")

    last_digit = min(int(value.as_tuple().exponent) for value in values)
    coarse = last_digit + DIGITS[unit] >= 8 or seconds(unit) >= 1
    if coarse and len(steps) + 1 < 0.9 * len(values):
        raise _rounded(source, texts[0])
    return unit


def _rounded(source: str, example: str) -> GyrolessError:
    return GyrolessError(
        f"{source}: the stamps repeat ({example.strip()}), as when they are unset or a spreadsheet "
        "rounded them; use the original file, or export that column as text with all its digits"
    )
