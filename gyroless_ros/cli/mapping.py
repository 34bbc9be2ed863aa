"""The options for maps, and the part of `gyroless run` that makes one or localises in one."""

import argparse
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gyroless_ros.cli import common
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.pipeline import Pipeline
from gyroless_ros.core.values import Attitude, Localisation
from gyroless_ros.io.map_file import check_map_target, load_map, save_map
from gyroless_ros.io.output import Writer
from gyroless_ros.io.signals import uninterrupted
from gyroless_ros.methods import Estimator

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser, world_help: str, map_help: str) -> None:
    add = parser.add_argument_group("maps").add_argument
    add("--world", choices=("odom", "map"), help=world_help)
    add("--save-map", type=Path, metavar="FILE", help="also write the map as it is at the end")
    add("--map", type=Path, metavar="FILE", help=map_help)
    # These abbreviations would be ambiguous because of the three options above.
    add("--w", dest="wheel_topic", help=argparse.SUPPRESS)
    add("--ma", type=Path, dest="mask", help=argparse.SUPPRESS)
    shortened = "--sa", "--sav", "--save", "--save-"
    add(*shortened, type=Path, dest="save_calibration", help=argparse.SUPPRESS)


class Mapping:
    """Applies the map options to each attitude of a run.

    Without those options, it passes the attitudes on unchanged.
    """

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._source: Path | None = arguments.map
        self._target: Path | None = arguments.save_map
        self.is_world = arguments.world == "map" or bool(self._source and not arguments.world)
        """Whether the rows are in the map's frame."""
        self.is_wanted = bool(self.is_world or self._source or self._target)
        if self._target:
            check_map_target(self._target)
        self.saved = load_map(self._source) if self._source else None
        self._estimator: Estimator | None = None
        self._last: Localisation | None = None
        self._start_ns: int | None = None
        self._waited_s = 0.0
        self._frames = self._localised = 0
        """Both count the frames from the first fix on."""

    @property
    def awaits_first_fix(self) -> bool:
        return self.saved is not None and not self._frames

    @contextmanager
    def running(self, estimator: Estimator, writer: Writer) -> Iterator[None]:
        """Ctrl-C keeps the rows and the map so far, unless there has been no fix."""
        self._estimator = estimator
        try:
            with writer:
                try:
                    yield
                finally:
                    if self.awaits_first_fix and self.is_world:
                        writer.discard()
        except KeyboardInterrupt:
            if self.awaits_first_fix:
                logger.warning("interrupted before any place of %s was recognised", self._source)
            else:
                self._save()
            raise

    def row_for(self, attitude: Attitude) -> Attitude | None:
        """Returns the attitude in the chosen frame, or None while it is not yet localised."""
        if (found := attitude.localisation) is None:
            return attitude
        self._last = found
        if self._start_ns is None:
            self._start_ns = attitude.stamp_ns
        if self.awaits_first_fix:
            self._waited_s = (attitude.stamp_ns - self._start_ns) * 1e-9
            if not found.is_localised:
                return None if self.is_world else attitude
        self._frames += 1
        self._localised += found.is_localised
        return attitude.in_map() if self.is_world else attitude

    def check_fix(self, recording: Path) -> None:
        if self.awaits_first_fix:
            raise GyrolessError(
                f"no place of {self._source} was recognised in {recording}, so nothing was "
                "written; check that the camera moves, and sees the mapped area from a position "
                "and direction like those of the mapping run"
            )

    def finish(self, summary: str) -> None:
        """Saves the map, moves all outputs to their paths, and prints `summary` and map figures."""
        # The map is moved last, because the last move is a single rename on any file system.
        has_saved = self._save()
        common.announce(summary)
        if self._target and not has_saved:
            raise empty_map(self._target)
        if self._last:
            print(self._summary(self._last), file=sys.stderr)

    def _save(self) -> bool:
        if not (self._target and isinstance(self._estimator, Pipeline)):
            return False
        with uninterrupted():
            current = self._estimator.current_map()
            if not current.feature_counts.any():
                return False
            save_map(current, self._target)
        return True

    def _summary(self, last: Localisation) -> str:
        places = common.counted(last.place_count, "place")
        parts = [
            places + (f" ({last.place_count - len(self.saved)} new)" if self.saved else ""),
            common.counted(last.fix_count, "fix", "fixes"),
            common.counted(last.loop_count, "loop"),
        ]
        share = f"localised in {100 * self._localised // self._frames}% of the frames"
        if self.saved:
            share = f"first fix after {self._waited_s:.1f} s, then {share}"
        line = f"map: {', '.join(parts)}; {share}"
        if self._target:
            line += f"; wrote {self._target.stat().st_size / 1e6:.2f} MB to {self._target}"
        return line


def empty_map(target: Path) -> GyrolessError:
    return GyrolessError(
        f"the map is empty, so {target} was not written; move the camera for some seconds in "
        "view of a lit, detailed scene"
    )
