"""Checks on the arguments of public functions. Each error says what was wanted."""

import math
import reprlib
from collections.abc import Collection, Iterator
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gyroless_ros.core.errors import GyrolessError

_TRUE_WORDS = "true", "yes", "on", "1"


def refusal(name: str, wanted: str, value: object, remedy: str = "") -> GyrolessError:
    return GyrolessError(
        f"{name} must be {wanted}, not {_described(value)}{'; ' * bool(remedy)}{remedy}"
    )


def check_kind(name: str, value: object, kind: type, remedy: str = "") -> None:
    """Raise unless `value` is a `kind`. For a dataclass, any object with its fields is accepted."""
    if isinstance(value, kind):
        return
    if not (is_dataclass(kind) and all(hasattr(value, one.name) for one in fields(kind))):
        raise refusal(name, _with_article(kind.__name__), value, remedy)


def is_given(value: object) -> bool:
    """Whether an optional argument was given. An empty value, like `False` or `{}`, means no."""
    return isinstance(value, np.ndarray) or bool(value)


def check_optional(name: str, value: object, kind: type, remedy: str = "") -> None:
    if is_given(value):
        check_kind(name, value, kind, remedy)


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    try:
        is_fit = math.isfinite(value) and low <= value <= high
    except (TypeError, OverflowError):
        is_fit = False
    if not is_fit:
        limits = f" from {low:g} to {high:g}" if high < math.inf else f" of at least {low:g}"
        raise refusal(name, f"a number{limits}" if low > -math.inf else "a finite number", value)


def check_flag(name: str, value: object) -> None:
    """Raise unless `value` is a valid flag.

    The text "false" is refused, as `bool` makes it True.
    """
    if isinstance(value, str) and value.lower() in ("", *_TRUE_WORDS):
        return
    if not (value is None or isinstance(value, Real | np.bool_)):
        raise refusal(name, "True or False", value)


def check_fields(made: Any, has_ranges: bool = False) -> None:
    """Check the numbers and flags of a dataclass.

    With `has_ranges`, floats are skipped, because the class checks them itself.
    """
    for field in fields(made):
        name, value = f"{type(made).__name__}.{field.name}", getattr(made, field.name)
        if field.type is bool:
            check_flag(name, value)
        elif field.type in (int, float) and not (has_ranges and isinstance(value, float)):
            check_number(name, value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise refusal(name, f"one of {', '.join(choices)}", value)


def check_function(name: str, value: object) -> None:
    if not callable(value):
        raise refusal(name, "a function", value)


def as_array(name: str, value: Any, *shape: int) -> NDArray[Any]:
    """Convert `value` to an array of numbers, or raise.

    Such an array is returned unchanged. If no `shape` is given, any shape is accepted.
    """
    try:
        array = value if isinstance(value, np.ndarray) else np.asarray(value)
        if array.dtype.kind in "OU" and array.ndim:  # None becomes NaN
            array = array.astype(float)
        if array.dtype.kind in "fiu" and (not shape or array.shape == shape):
            return array
    except (TypeError, ValueError):
        pass
    raise refusal(name, f"{'x'.join(map(str, shape))} numbers".strip(), value)


def as_iterator(name: str, value: Any, wanted: str) -> Iterator[Any]:
    """Return an iterator over `value`, or raise. `wanted` names its items in the error."""
    try:
        # A named tuple is a single item, and not a list of items.
        if not isinstance(value, str) and not hasattr(value, "_fields"):
            return iter(value)
    except TypeError:
        pass
    raise refusal(name, f"a list of {wanted}", value)


def _described(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape} and type {value.dtype}"
    if value is None or type(value) in (bool, int, float, str, bytes, list, tuple, dict):
        return " ".join(reprlib.repr(value).split())
    if isinstance(value, np.generic):
        return str(value)
    if isinstance(value, type):
        return f"the class {value.__name__}"
    return _with_article(type(value).__name__)


def _with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'AEIOUaeiou' else 'a'} {noun}"
