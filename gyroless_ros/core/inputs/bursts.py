"""Restoring the times of samples that a driver read in bursts and stamped on arrival."""

from collections import deque
from collections.abc import Iterable, Iterator
from statistics import median
from typing import NamedTuple

from gyroless_ros.core.inputs.limits import MAX_ACCELEROMETER_RATE
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import ImuSample

_CLOSE_NS = 1_500_000  # stamps closer than this may belong to one burst
_MAX_BURST = 2_500
_BATCH_GROUPS, _BATCH_SAMPLES = 64, 10_000
# A bursty stream has this share of its samples in groups. Fewer is only a good driver's jitter.
_USUAL_SHARE = 0.75
# Limits on the time from one burst to the next. Shorter waits are usual over USB, and do no harm.
_MIN_WAIT_NS, _MAX_WAIT_NS, _MAX_DOUBTFUL_WAIT_NS = 7_500_000, 10_000_000_000, 500_000_000
_GAP = 1.75  # a wait of over this many times the usual one means that samples were lost


class _Group(NamedTuple):
    """Samples whose stamps are close together."""

    size: int
    span_ns: int
    wait_ns: int
    """The time since the start of the previous group. It is not positive if that is unknown."""


def spread_bursts(samples: Iterable[ImuSample], problems: Problems) -> Iterator[ImuSample]:
    """Spreads each burst evenly over the time before it. Other streams pass unchanged.

    We assume that a burst's first stamp is the time at which its last sample was measured.
    """
    recent: deque[tuple[int, int, int]] = deque(maxlen=_BATCH_GROUPS)
    start_ns = previous_ns = None
    for batch in _batches(_groups(samples)):
        for group in batch:
            wait_ns = 0 if start_ns is None else group[0].stamp_ns - start_ns
            start_ns = group[0].stamp_ns
            recent.append((len(group), group[-1].stamp_ns - start_ns, wait_ns))
        has_bursts = max(map(len, batch)) > 1
        period_ns = _period_of_bursts([*map(_Group._make, recent)]) if has_bursts else None
        for group in batch:
            if period_ns is not None and len(group) > 1:
                problems.report(
                    "sample bursts",
                    "accelerometer samples are stamped in bursts; spreading each burst over the "
                    "time before it",
                )
                group[:] = _spread(group, previous_ns, period_ns)
            previous_ns = group[-1].stamp_ns
            yield from group


def _groups(samples: Iterable[ImuSample]) -> Iterator[list[ImuSample]]:
    group: list[ImuSample] = []
    for sample in samples:
        if group and not (0 <= sample[0] - group[-1][0] < _CLOSE_NS and len(group) < _MAX_BURST):
            yield group
            group = []
        group.append(sample)
    if group:
        yield group


def _batches(groups: Iterator[list[ImuSample]]) -> Iterator[list[list[ImuSample]]]:
    batch: list[list[ImuSample]] = []
    count = 0
    for group in groups:
        batch.append(group)
        count += len(group)
        if len(batch) == _BATCH_GROUPS or count >= _BATCH_SAMPLES:
            yield batch
            batch, count = [], 0
    if batch:
        yield batch


def _period_of_bursts(groups: list[_Group]) -> float | None:
    """The sensor's true period, or None if these groups are not bursts."""
    several = [group for group in groups if group.size > 1]
    if sum(group.size for group in several) < _USUAL_SHARE * sum(group.size for group in groups):
        return None
    timed = [group for group in several if group.wait_ns > 0]
    if not timed:
        return None
    period_ns = median(group.wait_ns / group.size for group in timed)
    spacing_ns = median(group.span_ns / (group.size - 1) for group in several)
    wait_ns = median(group.wait_ns for group in timed)
    # If a real sensor could have this spacing, the groups may be a fast stream with a few gaps.
    is_doubtful = spacing_ns > 0.9e9 / MAX_ACCELEROMETER_RATE
    may_be_gaps = wait_ns > _MAX_DOUBTFUL_WAIT_NS and period_ns < 20 * spacing_ns
    if is_doubtful and (len(timed) < 8 or may_be_gaps):
        return None
    is_bursty = period_ns > 2 * spacing_ns and _MIN_WAIT_NS <= wait_ns <= _MAX_WAIT_NS
    return period_ns if is_bursty else None


def _spread(burst: list[ImuSample], previous_ns: int | None, period_ns: float) -> list[ImuSample]:
    end_ns, count = burst[0].stamp_ns, len(burst)
    if previous_ns is not None and 0 < end_ns - previous_ns < _GAP * count * period_ns:
        period_ns = (end_ns - previous_ns) / count
    return [
        sample._replace(stamp_ns=end_ns - round((count - 1 - index) * period_ns))
        for index, sample in enumerate(burst)
    ]
