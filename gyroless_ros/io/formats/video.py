"""A video file, with a table of samples and perhaps a list of its frames' times beside it."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from operator import methodcaller
from pathlib import Path

import cv2

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.bursts import spread_bursts
from gyroless_ros.core.inputs.limits import check_image_size
from gyroless_ros.core.inputs.ordering import in_order
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.stages.local_mapper.monitor.time_offset_search import MAX_TIME_OFFSET
from gyroless_ros.core.values import ImuSample
from gyroless_ros.io.clock_match import MAX_LOG_HOURS, Log, evened, find_start
from gyroless_ros.io.formats.base import Recording, Request, StoredFrame
from gyroless_ros.io.imu_table import check_gyro, read_samples
from gyroless_ros.io.table import Table
from gyroless_ros.io.video_scan import Scan, scan

logger = logging.getLogger(__name__)

VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".mkv", ".avi", ".webm")

_NO_WORD = "^$"  # matches the table that has just the video's name
_DEVICE_OFFSET_S = 0.5  # a smaller timeshift_cam_imu is a sensor's delay, and not a starting time


def recognise(request: Request) -> Recording | None:
    path = request.path
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    videos = [file for file in files if file.suffix.lower() in VIDEO_SUFFIXES and file.is_file()]
    if not videos:
        return None
    if len(videos) > 1:
        names = ", ".join(video.name for video in videos[:8])
        raise GyrolessError(f"{path} holds several videos ({names}); give one of them")
    video = videos[0]
    tables = [f for f in video.parent.iterdir() if f.suffix.lower() in (".csv", ".tsv", ".txt")]
    samples = _beside(video, tables, "acc|imu", "accelerometer samples")
    samples = samples or _beside(video, tables, _NO_WORD, "accelerometer samples")
    if samples is None:
        raise GyrolessError(
            f"{video} has no table of accelerometer samples beside it; add one as accelerometer.csv"
        )
    tables.remove(samples)
    if times := _beside(video, tables, "frame|time|stamp", "frame times"):
        return VideoRecording(request, video, Table(times), Table(samples))
    return PlainVideo(request, video, Table(samples))


def _beside(video: Path, tables: list[Path], words: str, content: str) -> Path | None:
    """Finds the one table whose name matches `words`, preferring those named after the video."""
    # Ignore a matching word that is only part of the video's own name.
    prefix = video.stem if words == _NO_WORD or re.search(words, video.stem, re.I) else ""
    found = sorted(f for f in tables if re.search(words, f.stem.removeprefix(prefix), re.I))
    found = [file for file in found if file.name.startswith(video.stem)] or found
    if len(found) > 1:
        names = ", ".join(file.name for file in found[:8])
        raise GyrolessError(f"{video} has several tables of {content} ({names}); keep only one")
    return found[0] if found else None


class VideoFile(Recording):
    """Frames from a video. A format supplies `stored_stamps`, with one for each."""

    def __init__(self, request: Request, folder: Path, video: Path) -> None:
        super().__init__(request, folder)
        self._video = video
        with self._capture() as capture:
            sides = cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT
            check_image_size(*(int(capture.get(side)) for side in sides))

    def stored_frames(self) -> Iterator[StoredFrame]:
        # Convert at once, because several frames are buffered.
        for stamp_ns, image in self._images_of_video():
            yield stamp_ns, methodcaller("array", cv2.cvtColor(image, cv2.COLOR_BGR2GRAY))

    def stored_colour_frames(self) -> Iterator[StoredFrame]:
        for stamp_ns, image in self._images_of_video():
            yield stamp_ns, methodcaller("array", image)

    def _images_of_video(self) -> Iterator[tuple[int, Array]]:
        with self._capture() as capture:
            for count, stamp_ns in enumerate(self.stored_stamps()):
                is_read, image = capture.read()
                if not is_read:
                    message = f"{self._video} is unreadable after frame {count}; copy it again"
                    self.problems.report("frames unreadable", message, self.frame_count - count)
                    return
                yield stamp_ns, image

    @contextmanager
    def _capture(self) -> Iterator[cv2.VideoCapture]:
        capture = cv2.VideoCapture(str(self._video.resolve()), cv2.CAP_FFMPEG)
        try:
            if not capture.isOpened():
                raise GyrolessError(
                    f"cannot decode {self._video}; copy it again, or convert it to H.264 in MP4"
                )
            # A calibration describes the unrotated image.
            capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
            yield capture
        finally:
            capture.release()


class VideoRecording(VideoFile):
    format = "video"
    _spare_frames = 2  # recorders stop the encoder and the list a moment apart

    def __init__(self, request: Request, video: Path, times: Table, samples: Table) -> None:
        super().__init__(request, video.parent, video)
        self._times, self._samples = times, samples
        listed = sum(1 for _ in times.rows())
        with self._capture() as capture:
            held = int(capture.get(cv2.CAP_PROP_FRAME_COUNT))
            if abs(held - listed) > self._spare_frames:  # some containers only estimate it
                held = sum(1 for _ in iter(capture.grab, False))
        if abs(held - listed) > self._spare_frames:
            raise GyrolessError(
                f"{video} has {held} frames but {times.path.name} lists {listed}; give one time "
                "for each frame, and use the video as it was recorded"
            )
        if held != listed:
            self.problems.report(
                "frame counts differ",
                f"{video} has {held} frames but {times.path.name} lists {listed}; pairing them "
                "from the start",
            )
        self.frame_count = min(held, listed)

    def stored_stamps(self) -> Iterator[int]:
        return (stamp_ns for stamp_ns, _ in islice(self._times.stamped_rows(), self.frame_count))

    def stored_samples(self) -> Iterator[ImuSample]:
        return read_samples(self._samples, needs_gyro=False)

    def check_gyro(self) -> None:
        check_gyro(self._samples)


class PlainVideo(VideoFile):
    """A video with no list of frame times.

    The frames keep the container's times, and the samples are shifted onto that clock.
    """

    format = "video"

    def __init__(self, request: Request, video: Path, samples: Table) -> None:
        super().__init__(request, video.parent, video)
        self._samples = samples

    @cached_property
    def frame_count(self) -> int:  # type: ignore[override]
        return len(self._scan.stamps_ns)

    @cached_property
    def _scan(self) -> Scan:
        with self._capture() as capture:
            found = scan(capture)
        if len(found.stamps_ns) == 0:
            raise GyrolessError(f"{self._video} has no frame that can be decoded; copy it again")
        if found.untimed:
            self.problems.report(
                "frames with no time",
                f"{self._video} gives no new time for some frames, so their times are computed "
                "from its frame rate; for exact times, list them in frames.csv",
                found.untimed,
            )
        return found

    def stored_stamps(self) -> Iterator[int]:
        return map(int, self._scan.stamps_ns)

    def stored_samples(self) -> Iterator[ImuSample]:
        origin_ns = self._origin_ns
        for stamp_ns, reading, gyro in read_samples(self._samples, needs_gyro=False):
            yield ImuSample(stamp_ns - origin_ns, reading, gyro)

    def check_gyro(self) -> None:
        check_gyro(self._samples)

    @cached_property
    def _origin_ns(self) -> int:
        """The time to subtract from each sample's stamp, before the calibration's time offset."""
        quiet = Problems(log=False)
        samples = in_order(read_samples(self._samples, needs_gyro=False), 1, quiet, "samples")
        if (log := evened(spread_bursts(samples, quiet))) is None:
            return 0  # `screen` reports why the table is unusable
        mounting = self.partial_calibration.mounting
        given = mounting.time_offset if mounting else 0.0
        start = find_start(self._scan.times, self._scan.path, log)
        if start is None:
            return self._assumed_origin_ns(log, given)
        logger.warning(
            "matching the motion shows that %s starts %.2f s %s %s; using the video's clock",
            *(self._video.name, abs(start), "before" if start < 0 else "after"),
            self._samples.path.name,
        )
        return log.start_ns + round(start * 1e9) - round(given * 1e9)

    def _assumed_origin_ns(self, log: Log, given: float) -> int:
        """Aligns the clocks when matching the motion fails.

        It uses the calibration's time offset, or else assumes that recordings of equal length
        started together.
        """
        seconds, table = self._scan.stamps_ns[-1] * 1e-9, self._samples.path.name
        if abs(given) > _DEVICE_OFFSET_S and -seconds < given - log.start_ns * 1e-9 < log.seconds:
            return 0
        if abs(log.seconds - seconds) > MAX_TIME_OFFSET:  # more than the estimator can find
            why = "their motion does not show where they line up"
            if len(log.readings) == 0:
                why = f"the search for the clock offset covers at most {MAX_LOG_HOURS} hours"
            raise GyrolessError(
                f"{self._video} lasts {seconds:.1f} s and {table} {log.seconds:.1f} s, and {why}; "
                "cut the table to the span of the video, or list the time of each frame on the "
                "accelerometer's clock in frames.csv"
            )
        logger.warning(
            "the motion does not show how the clocks of %s and %s differ; assuming that they "
            "start together, since they have about the same length",
            self._video.name,
            table,
        )
        return log.start_ns
