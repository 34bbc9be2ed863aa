"""The guards on frames: strictly increasing stamps, and images of the calibration's size."""

import cv2

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.inputs.limits import check_image_size
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import Frame

DISORDER_NS = 500_000_000
"""A stamp up to this far behind is out of order. If it is further behind, the clock has jumped."""
LEAP_NS = 600_000_000_000
"""A stamp more than this far ahead is a jump of the clock. A smaller step is a gap."""
_GAP_NS, _GAP_PERIODS = 500_000_000, 4  # a gap is reported if it is longer than both


def time_jumped(previous_ns: int, stamp_ns: int) -> bool:
    """Whether every stage must start afresh between frames with these stamps."""
    return not -DISORDER_NS <= stamp_ns - previous_ns <= LEAP_NS


def describe_span(span_ns: float) -> str:
    """A duration in the unit that suits it, without its sign."""
    seconds = abs(span_ns) / 1e9
    for unit, length in (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600)):
        if seconds >= 2 * length or (unit == "hours" and seconds >= length):
            return f"{seconds / length:.1f} {unit} ({seconds:.3f} s)"
    return f"{seconds:.3f} s"


class FrameClock:
    """Lets through the stamps that move forward, and notices when the clock jumps."""

    def __init__(self, problems: Problems | None = None) -> None:
        self.problems = problems or Problems()
        self.jumped = False
        """Whether the stages must start afresh before the frame last accepted."""
        self._last_ns: int | None = None
        self._first_ns = self._period_ns = 0

    def accept(self, stamp_ns: int) -> bool:
        last_ns, self.jumped = self._last_ns, False
        # a clock may start at zero or pass through it, but not return to it
        if last_ns is not None:
            if stamp_ns == 0 and last_ns >= 0:
                self.problems.report(
                    "frames with a zero stamp",
                    "dropping frames whose stamp is zero; make the driver fill in header.stamp",
                )
                return False
            if time_jumped(last_ns, stamp_ns):
                self.jumped = True
                way = "back" if stamp_ns < last_ns else "ahead"
                self.problems.report(
                    "time jumps",
                    f"the camera's clock jumped {way} by {describe_span(stamp_ns - last_ns)}; "
                    "starting afresh, with yaw at zero",
                )
            elif stamp_ns <= last_ns:
                self.problems.report(
                    "frames repeated or late",
                    "dropping frames whose stamp is not after the previous one; stamp each image "
                    "at its exposure, and publish from one source",
                )
                return False
        if last_ns is None or self.jumped:
            self._first_ns, self._period_ns = stamp_ns, 0
        else:
            self._watch_gaps(last_ns, stamp_ns - last_ns)
        self._last_ns = stamp_ns
        return True

    def _watch_gaps(self, last_ns: int, gap_ns: int) -> None:
        usual_ns, self._period_ns = self._period_ns, gap_ns
        if usual_ns and gap_ns > max(_GAP_NS, _GAP_PERIODS * usual_ns):
            self.problems.report(
                "frames missing",
                f"vision was lost for {gap_ns * 1e-9:.1f} s, from "
                f"{(last_ns - self._first_ns) * 1e-9:.1f} s after the first frame, because no "
                "frame came; yaw and position may have gone wrong, so check the camera's driver",
            )


class FrameGuard:
    """Gives the tracker mono8 images of the calibration's size, in order of time."""

    def __init__(self, camera: Camera, problems: Problems | None = None) -> None:
        self.problems = problems or Problems()
        self._clock = FrameClock(self.problems)
        self._decoder = ImageDecoder()
        self._size = camera.width, camera.height
        check_image_size(*self._size)
        self._has_fitted = False

    @property
    def jumped(self) -> bool:
        return self._clock.jumped

    def accept(self, frame: Frame) -> Frame | None:
        """Return the clean frame, or None to drop it.

        An image of the wrong shape raises an error if no image has fitted yet.
        """
        image = self._decoder.array(frame.image)
        size = image.shape[1], image.shape[0]
        if size != self._size:
            if not is_resize(size, self._size):
                if not self._has_fitted:
                    raise GyrolessError(_misfit(size, self._size))
                self.problems.report("frames of the wrong size", _misfit(size, self._size))
                return None
            sizes = _sizes(size, self._size)
            self.problems.report("frames rescaled", f"{sizes}; rescaling them")
            method = cv2.INTER_AREA if size > self._size else cv2.INTER_LINEAR
            image = cv2.resize(image, self._size, interpolation=method)
        self._has_fitted = True
        stamp_ns = int(frame.stamp_ns)
        return Frame(stamp_ns, image) if self._clock.accept(stamp_ns) else None


def check_fit(image: Array, camera: Camera) -> None:
    """Raise if the image's shape does not fit the camera, as `FrameGuard` does at the start."""
    size, wanted = (image.shape[1], image.shape[0]), (camera.width, camera.height)
    if not is_resize(size, wanted):
        raise GyrolessError(_misfit(size, wanted))


def _sizes(size: tuple[int, int], wanted: tuple[int, int]) -> str:
    return "the images are {}x{} but the calibration is for {}x{}".format(*size, *wanted)


def _misfit(size: tuple[int, int], wanted: tuple[int, int]) -> str:
    return f"{_sizes(size, wanted)}, which is another shape; calibrate at the size in use"


def is_resize(one: tuple[int, int], other: tuple[int, int]) -> bool:
    """Whether two sizes have the same aspect ratio, to within a pixel of the smaller one."""
    (width, height), (large_width, large_height) = sorted([one, other])
    return abs(height - width * large_height / large_width) <= 1
