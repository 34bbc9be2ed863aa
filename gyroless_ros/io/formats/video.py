"""A video file, with a list of its frames' times and a table of samples beside it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path

import cv2

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.inputs.limits import check_image_size
from gyroless_ros.core.values import ImuSample
from gyroless_ros.io.formats.base import Recording, Request, StoredFrame
from gyroless_ros.io.imu_table import check_gyro, read_samples
from gyroless_ros.io.table import Table

VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".mkv", ".avi", ".webm")


def recognise(request: Request) -> Recording | None:
    path = request.path
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    videos = [file for file in files if file.suffix.lower() in VIDEO_SUFFIXES and file.is_file()]
    if not videos:
        return None
    if len(videos) > 1:
        names = ", ".join(video.name for video in videos[:8])
        raise GyrolessError(f"{path} holds several videos ({names}); give one of them")
    times = _beside(videos[0], "frame|time|stamp", "frame times", "frames.csv")
    samples = _beside(videos[0], "acc|imu", "accelerometer samples", "accelerometer.csv")
    return VideoRecording(request, videos[0], Table(times), Table(samples))


def _beside(video: Path, words: str, content: str, example: str) -> Path:
    """The one table whose name has such a word. Those named after the video come first."""
    tables = [f for f in video.parent.iterdir() if f.suffix.lower() in (".csv", ".tsv", ".txt")]
    found = sorted(f for f in tables if re.search(words, f.stem.removeprefix(video.stem), re.I))
    found = [file for file in found if file.name.startswith(video.stem)] or found
    if not found:
        raise GyrolessError(f"{video} has no table of {content} beside it; add one as {example}")
    if len(found) > 1:
        names = ", ".join(file.name for file in found[:8])
        raise GyrolessError(f"{video} has several tables of {content} ({names}); keep only one")
    return found[0]


class VideoFile(Recording):
    """Frames from a video. A format supplies `stored_stamps`, with one for each."""

    def __init__(self, request: Request, folder: Path, video: Path) -> None:
        super().__init__(request, folder)
        self._video = video
        with self._capture() as capture:
            sides = cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT
            check_image_size(*(int(capture.get(side)) for side in sides))

    def stored_frames(self) -> Iterator[StoredFrame]:
        with self._capture() as capture:
            for count, stamp_ns in enumerate(self.stored_stamps()):
                is_read, image = capture.read()
                if not is_read:
                    message = f"{self._video} is unreadable after frame {count}; copy it again"
                    self.problems.report("frames unreadable", message, self.frame_count - count)
                    return
                grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
                yield stamp_ns, partial(ImageDecoder.array, image=grey)

    @contextmanager
    def _capture(self) -> Iterator[cv2.VideoCapture]:
        capture = cv2.VideoCapture(str(self._video.resolve()), cv2.CAP_FFMPEG)
        try:
            if not capture.isOpened():
                raise GyrolessError(
                    f"cannot decode {self._video}; copy it again, or convert it to H.264 in MP4"
                )
            capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)  # a calibration is of the sensor's rows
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
