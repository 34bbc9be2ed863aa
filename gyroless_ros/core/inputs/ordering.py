"""Sorts recorded streams by time, even if their clock loops or jumps."""

import heapq
from bisect import insort
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import itemgetter
from typing import Any, TypeVar

from gyroless_ros.core.inputs.frames import DISORDER_NS, time_jumped
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import Frame, ImuSample, WheelSample

Stamped = TypeVar("Stamped", bound=tuple[Any, ...])
"""Any tuple that starts with its stamp."""

_stamp = itemgetter(0)


def in_order(
    items: Iterable[Stamped], window: int, problems: Problems, name: str
) -> Iterator[Stamped]:
    """Sort items that are up to `window` places out of order, and drop isolated wrong stamps."""
    waiting: list[Stamped] = []
    for item in _without_strays(items, problems, name):
        if not waiting or item[0] >= waiting[-1][0]:
            waiting.append(item)
        elif item[0] >= waiting[-1][0] - DISORDER_NS:
            problems.report(f"{name} out of order", f"some {name} are out of order; sorting them")
            insort(waiting, item, key=_stamp)
        else:
            yield from waiting
            waiting = [item]
        if len(waiting) > window:
            yield waiting.pop(0)
    yield from waiting


def _without_strays(items: Iterable[Stamped], problems: Problems, name: str) -> Iterator[Stamped]:
    stream = iter(items)
    ahead = list(islice(stream, 2))
    before_ns: int | None = None
    while ahead:
        item = ahead.pop(0)
        ahead += islice(stream, 1)
        is_usual = before_ns is not None and ahead and 0 < before_ns <= item[0] <= ahead[0][0]
        if not is_usual and _is_stray(before_ns, item[0], ahead):
            problems.report(
                f"{name} with a stray stamp",
                f"dropping {name} whose stamp is zero or far from those around it; if there are "
                "many, check the driver's stamps",
            )
        else:
            before_ns = item[0]
            yield item


def _is_stray(before_ns: int | None, stamp_ns: int, ahead: list[Stamped]) -> bool:
    """Whether a stamp is far from both neighbours. After a real jump, the next ones are near it."""
    if before_ns is None:
        jumps = [time_jumped(stamp_ns, later[0]) for later in ahead if later[0]]
        return bool(jumps) and all(jumps)
    if not ahead:
        return time_jumped(before_ns, stamp_ns)
    after_ns = ahead[0][0]
    if after_ns < before_ns - DISORDER_NS:  # a loop, which may begin at zero once
        return stamp_ns == 0 and (after_ns == 0 or time_jumped(stamp_ns, after_ns))
    is_between = before_ns - DISORDER_NS <= stamp_ns <= after_ns + DISORDER_NS
    return not is_between or (stamp_ns == 0 and before_ns > 0)


def interleave(
    frames: Iterable[Frame],
    samples: Iterable[ImuSample],
    time_offset: float = 0.0,
    wheels: Iterable[WheelSample] = (),
) -> Iterator[Frame | ImuSample | WheelSample]:
    """Merge the streams into one, in order of time."""
    offset_ns = round(time_offset * 1e9)
    merged: Iterator[tuple[tuple[int, int], Any]] = heapq.merge(
        _with_laps(samples, 0),
        _with_laps(wheels, offset_ns),
        _with_laps(frames, offset_ns),
        key=_stamp,
    )
    return (item for _, item in merged)


def paired(
    frames: Iterable[Frame], samples: Iterable[Stamped], time_offset: float = 0.0
) -> Iterator[tuple[Frame, list[Stamped]]]:
    """Each frame with the samples since the previous one, up to the first one past it."""
    stream = _with_laps(samples, 0)
    upcoming = next(stream, None)
    given = (-1, 0)
    for until, frame in _with_laps(frames, round(time_offset * 1e9)):
        batch: list[Stamped] = []
        while upcoming is not None and (given <= until or upcoming[0] == given):
            given = upcoming[0]
            batch.append(upcoming[1])
            upcoming = next(stream, None)
            if len(batch) > 100_000:  # a long wait for the camera must not fill the memory
                del batch[:50_000]
        yield frame, batch


def with_wheels(
    pairs: Iterable[tuple[Frame, list[ImuSample]]], wheels: Iterable[WheelSample]
) -> Iterator[tuple[Frame, list[ImuSample | WheelSample]]]:
    """Adds to each frame's samples those of the wheels that are stamped up to it."""
    stream = _with_laps(wheels, 0)
    upcoming = next(stream, None)
    stamped = ((frame.stamp_ns, frame, samples) for frame, samples in pairs)
    for until, (_, frame, samples) in _with_laps(stamped, 0):
        # the limit is for a long wait for the camera
        batch: deque[WheelSample] = deque(maxlen=10_000)
        while upcoming is not None and upcoming[0] <= until:
            batch.append(upcoming[1])
            upcoming = next(stream, None)
        yield frame, [*samples, *batch]


def _with_laps(
    items: Iterable[Stamped], offset_ns: int
) -> Iterator[tuple[tuple[int, int], Stamped]]:
    """Give each item a sort key that grows even when a recording loops: (loop count, time)."""
    lap, previous_ns = 0, None
    for item in items:
        if previous_ns is not None and item[0] < previous_ns - DISORDER_NS:
            lap += 1
        previous_ns = item[0]
        yield (lap, item[0] + offset_ns), item
