"""Decides which frames get ORB descriptors for the search for loop closures."""

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.rest import flows_between
from gyroless_ros.core.values import Tracks

_EVERY_NS = 590_000_000  # a view changes by about a third in this time
# New corners cause a keyframe, so the search waits this long to avoid loading the same frame.
_WAIT_NS = 120_000_000
# After tracking breaks we search more often, because the known view may soon be out of sight.
_SEARCH_EVERY_NS, _SEARCH_FOR_NS = 90_000_000, 3_000_000_000
# An unchanged view is described a few times, so that closures can confirm each other, and then
# seldom.
_SAME_VIEW_PX, _REPEATS, _AT_REST_EVERY_NS = 2.0, 2, 10_000_000_000


class KeypointSchedule:
    def __init__(self) -> None:
        self._described_ns: int | None = None
        self._search_until_ns = self._repeats = 0
        self._described: Tracks | None = None

    def note_break(self, stamp_ns: int) -> None:
        self._search_until_ns = stamp_ns + _SEARCH_FOR_NS

    def is_due(self, tracks: Tracks, has_refilled: bool) -> bool:
        """Whether to describe this frame. If so, it is recorded as described."""
        stamp_ns = tracks.stamp_ns
        if self._described_ns is None:  # the first view waits until the filter has a tilt
            self._described_ns = stamp_ns
        waited_ns, is_searching = stamp_ns - self._described_ns, stamp_ns < self._search_until_ns
        if waited_ns < (_SEARCH_EVERY_NS if is_searching else _EVERY_NS + has_refilled * _WAIT_NS):
            return False
        has_stayed = (
            median(flows_between(self._described, tracks)) < _SAME_VIEW_PX * tracks.pixel_angle
        )
        if has_stayed and self._repeats >= _REPEATS and waited_ns < _AT_REST_EVERY_NS:
            return False
        self._repeats = self._repeats + 1 if has_stayed else 0
        self._described_ns, self._described = stamp_ns, tracks
        return True
