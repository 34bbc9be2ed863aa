"""Work that pauses, so that it can be spread over frames.

It is shared out by its pieces and never by a clock, so a slower machine gets the same result.
"""

from collections.abc import Generator
from typing import TypeVar

Result = TypeVar("Result")
Work = Generator[None, None, Result]


def finish(work: Work[Result]) -> Result:
    try:
        while True:
            next(work)
    except StopIteration as stop:
        return stop.value
