"""Stamps as text: exact to the nanosecond, in whichever unit the file uses."""

import re
from decimal import Decimal
from itertools import pairwise
from statistics import median

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.limits import MAX_ACCELEROMETER_RATE

DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}
"""Powers of ten from each unit to nanoseconds."""

_UNIT_WORDS = {
    "ns": "ns|nsecs?|nanos|nanosec(ond)?s?",
    "us": "[uµμ]s|[uµμ]secs?|micros|microsec(ond)?s?",
    "ms": "ms|msecs?|millis|millisec(ond)?s?",
    "s": "s|secs?|seconds?",
}
_YEARS_2000_TO_2050_NS = (0.94e18, 2.53e18)
_LIMIT_S = 0.9 / MAX_ACCELEROMETER_RATE
_FASTEST_S = 0.9e-5  # a rate past our limit, but one that a sensor may really have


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

    step, mean_step = median(steps), _mean_step(sorted(values))

    def seconds(unit: str, step: float = step) -> float:
        return step * 10.0 ** (DIGITS[unit] - 9)

    def allows(unit: str, shortest: float, longest: float) -> bool:
        return any(shortest <= seconds(unit, one) <= longest for one in (step, mean_step))

    if declared and (declared == dated or allows(declared, _LIMIT_S, 30)):
        unit = declared
    elif dated and seconds(dated, max(step, mean_step)) >= _FASTEST_S and seconds(dated) <= 2:
        unit = dated
    elif declared and allows(declared, _FASTEST_S, 30):
        unit = declared
    else:
        possible = [unit for unit, digits in DIGITS.items() if size * 10**digits < 2**63]
        fitting = (unit for unit in possible if 4e-4 <= seconds(unit, mean_step or step) < 0.4)
        unit = next(fitting, dated or declared or "s")

    last_digit = min(int(value.as_tuple().exponent) for value in values)
    coarse = last_digit + DIGITS[unit] >= 8 or seconds(unit) >= 1
    if coarse and len(steps) + 1 < 0.9 * len(values):
        raise _rounded(source, texts[0])
    return unit


def _mean_step(ordered: list[Decimal]) -> float:
    """Returns a robust mean step between stamps, which tolerates bursts, gaps and outliers."""
    rows = max(len(ordered) // 4, 1)
    return median(float(b - a) for a, b in zip(ordered, ordered[rows:], strict=False)) / rows


def _rounded(source: str, example: str) -> GyrolessError:
    return GyrolessError(
        f"{source}: the stamps repeat ({example.strip()}), perhaps because they were never set or "
        "a spreadsheet rounded them; use the original file, or export that column as text with "
        "all its digits"
    )
