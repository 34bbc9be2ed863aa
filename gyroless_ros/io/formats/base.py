"""What every format of recording offers, and the handling that all of them share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.bursts import spread_bursts
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.inputs.ordering import in_order
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import (
    AccelerometerIntrinsics,
    BasePose,
    Calibration,
    Frame,
    ImuSample,
    WheelSample,
)
from gyroless_ros.io.calibration import PartialCalibration, load_partial_calibration
from gyroless_ros.io.colour import ColourDecoder
from gyroless_ros.io.phone_defaults import upright_phone
from gyroless_ros.io.trajectory import Trajectory, find_ground_truth

StoredFrame = tuple[int, Callable[[ImageDecoder], Array]]
"""A stamp, and the function that decodes its image or raises `GyrolessError`."""

_FRAME_WINDOW = 6
_SAMPLE_WINDOW = 200


@dataclass(frozen=True)
class Request:
    """The arguments of `open_recording`."""

    path: Path
    calibration: Path | str | PartialCalibration | None
    """A string here is always `TYPICAL_PHONE`."""
    camera_topic: str | None
    imu_topic: str | None
    image_type: str = "auto"
    accelerometer: AccelerometerIntrinsics | None = None
    wheel_topic: str | None = None
    wheels: bool = True


class Recording(ABC):
    """Streams of frames and samples, which may be read together and more than once.

    A format supplies `frame_count`, `stored_frames` and `stored_samples`, and `stored_calibration`
    if the format stores a calibration.
    """

    format: str
    frame_count: int
    """How many frames the recording lists, whether or not each can be read."""
    camera_topic: str | None = None
    wheel_source: str | None = None
    """The file or topic that `wheel_samples` reads."""

    def __init__(self, request: Request, folder: Path) -> None:
        self.path = request.path
        self.folder = folder
        """Where a `calibration.yaml` and ground truth are looked for."""
        self.problems = Problems()
        self._given, self._image_type = request.calibration, request.image_type
        self._given_intrinsics = request.accelerometer

    @abstractmethod
    def stored_frames(self) -> Iterator[StoredFrame]:
        """Yields the frames in the order of the file, not yet decoded."""

    @abstractmethod
    def stored_samples(self) -> Iterator[ImuSample]:
        """Yields the IMU samples in the order of the file."""

    def stored_colour_frames(self) -> Iterator[StoredFrame]:
        """Yields the frames with their colours. Override it if `stored_frames` converts to grey."""
        return self.stored_frames()

    def stored_wheel_samples(self) -> Iterator[WheelSample]:
        """Yields the wheel samples in the order of the file."""
        return iter(())

    def stored_stamps(self) -> Iterator[int]:
        return (stamp_ns for stamp_ns, _ in self.stored_frames())

    def stored_calibration(self, known: PartialCalibration) -> PartialCalibration:
        """Reads the calibration that the format stores.

        It may skip the parts that `known` has, so that an error in those parts does no harm.
        """
        return PartialCalibration()

    def stored_base(self, known: PartialCalibration) -> BasePose | None:
        """Reads the pose of a wheeled base from the format's own data, such as TF."""
        return None

    def unused_twist_topics(self) -> list[str]:
        """Lists the topics that may be wheel odometry, if no wheel topic is in use."""
        return []

    def check_gyro(self) -> None:
        """Raises an error if a gyro reading is unreadable.

        `imu_samples` does not raise for that, because few methods use the gyro.
        """
        return

    @property
    def name(self) -> str:
        path = self.path.resolve()
        return path.stem if path.is_file() else (path.parent if path.name == "mav0" else path).name

    @property
    def has_wheels(self) -> bool:
        return self.wheel_source is not None or next(self.wheel_samples(), None) is not None

    def frames(self) -> Iterator[Frame]:
        """Grey frames in order of time. Those that cannot be read are skipped and counted."""
        decoder, reason, count = ImageDecoder(), "it lists none; record it again", 0
        stored = in_order(self.stored_frames(), _FRAME_WINDOW, self.problems, "frames")
        for stamp_ns, decode in stored:
            try:
                image = decode(decoder)
            except GyrolessError as error:
                reason = str(error)
                self.problems.report("frames unreadable", f"skipping a frame: {reason}")
                continue
            count += 1
            yield Frame(stamp_ns, image)
        if count == 0:
            raise GyrolessError(f"{self.path} has no frame that can be read: {reason}")

    def colour_frames(self, stamps_ns: Iterable[int]) -> Iterator[Frame]:
        """The frames with these stamps, in the order of the file: BGR, or grey if recorded so.

        Those that cannot be read are skipped silently, since `frames` reports them.
        """
        quiet, decoder, wanted = copy(self), ColourDecoder(), set(stamps_ns)
        quiet.problems = Problems(log=False)
        for stamp_ns, decode in quiet.stored_colour_frames():
            if stamp_ns in wanted:
                try:
                    image = decode(decoder)
                except GyrolessError:
                    continue
                yield Frame(stamp_ns, image)

    def frame_stamps(self) -> Iterator[int]:
        """The stamps of the frames, without the cost of decoding them."""
        stamps = ((stamp_ns,) for stamp_ns in self.stored_stamps())
        return (one[0] for one in in_order(stamps, _FRAME_WINDOW, Problems(log=False), "frames"))

    def imu_samples(self, problems: Problems | None = None) -> Iterator[ImuSample]:
        """Samples in order of time, with their values as recorded: see `inputs.clean_samples`."""
        problems = problems or self.problems
        samples = in_order(self.stored_samples(), _SAMPLE_WINDOW, problems, "samples")
        return spread_bursts(samples, problems)

    def wheel_samples(self) -> Iterator[WheelSample]:
        """Wheel odometry in order of time, with its values as recorded. Empty if there is none."""
        return in_order(self.stored_wheel_samples(), _SAMPLE_WINDOW, self.problems, "wheel samples")

    def read_given_calibration(self) -> PartialCalibration | None:
        """Reads the calibration that the caller gave.

        This waits until the recording is open, because the camera's topic chooses among the file's
        cameras.
        """
        if isinstance(self._given, str):
            typical = self.typical_phone()
            self._given = PartialCalibration(typical.camera, typical.mounting, source="a phone")
        elif isinstance(self._given, Path):
            self._given = self._load_calibration(self._given)
        return self._given

    def typical_phone(self) -> Calibration:
        """A typical rear camera, for images of this size that are upright on the phone's screen."""
        height, width = next(self.frames()).image.shape
        return upright_phone(width, height)

    @cached_property
    def partial_calibration(self) -> PartialCalibration:
        """Merges the given calibration, `calibration.yaml` and the stored one, in that order."""
        known = self.read_given_calibration() or PartialCalibration(source=str(self.path))
        if not known.is_complete:
            known = known.over(self._calibration_file())
        if not known.is_complete:
            known = known.over(self.stored_calibration(known))
        if known.base is None:
            known = known.with_base(self.stored_base(known))
        return known.with_accelerometer(self._given_intrinsics)

    @property
    def calibration(self) -> Calibration:
        return self.partial_calibration.complete()

    def ground_truth(self) -> Trajectory | None:
        """Returns the true poses, or None. Their `frame` is "camera" or "imu"."""
        return find_ground_truth(self.folder)

    def _calibration_file(self) -> PartialCalibration:
        for path in (self.folder / "calibration.yaml", self.folder / "mav0" / "calibration.yaml"):
            if path.exists():
                return self._load_calibration(path)
        return PartialCalibration()

    def _load_calibration(self, path: Path) -> PartialCalibration:
        return load_partial_calibration(path, self.camera_topic, self._image_type)
