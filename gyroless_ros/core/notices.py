"""Tells the user, once, of each value that has turned out to be far from the one given."""

import math
from collections.abc import Iterator

import numpy as np

from gyroless_ros.core.geometry.lens import corrected_camera, mean_stretch
from gyroless_ros.core.geometry.rotations import GRAVITY, Array, exp, length, log
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.learnt import is_lens_known
from gyroless_ros.core.values import Attitude, Calibration, Cause, Correction

# These limits exceed what good recordings give. The first four are relative errors, and the others
# are in radians, seconds and m/s².
_FAR_FOCAL, _FAR_DISTORTION, _FAR_CENTRE, _FAR_GAIN = 0.04, 0.025, 0.04, 0.08
_FAR_EXTRINSIC, _FAR_TIME_OFFSET, _FAR_BIAS = math.radians(4), 0.04, 1.0
_KNOWN_TIME_OFFSET = 0.015  # σ in seconds
_PERIOD_NS = 500_000_000
# The seconds for which a finding must last before it is reported. A ride in a lift changes the
# readings for a few seconds. A vague finding waits longest, as more motion may make it exact.
_SETTLED_S, _PASSING_S, _VAGUE_S = 2.0, 4.0, 10.0

_Notice = tuple[str, float, str]


class DepartureNotices:
    def __init__(self, given: Calibration, problems: Problems) -> None:
        self._given, self._problems = given, problems
        self._since: dict[str, int] = {}
        self._checked_ns: int | None = None

    def step(self, attitude: Attitude) -> None:
        correction, now_ns = attitude.correction, attitude.stamp_ns
        if self._checked_ns is not None and abs(now_ns - self._checked_ns) < _PERIOD_NS:
            return
        self._checked_ns = now_ns
        notices = []
        if correction and not attitude.diagnosis:
            notices = [*self._of_camera(correction), *_of_accelerometer(correction, attitude)]
        self._since = {kind: self._since.get(kind, now_ns) for kind, _, _ in notices}
        for kind, wait_s, words in notices:
            if now_ns - self._since[kind] > wait_s * 1e9 and kind not in self._problems.counts:
                self._problems.report(
                    kind,
                    f"{words}; using what was learnt, which --save-calibration or the service "
                    "gyroless/save_calibration keeps for next time",
                )

    def _of_camera(self, correction: Correction) -> Iterator[_Notice]:
        """Yield the notices about the camera and its mounting.

        A lens or a time offset that is marked as rough gets none, because it is expected to be off.
        """
        values, sigmas, given = correction.values, correction.sigmas, self._given
        lens, turn = values[Correction.LENS], values[Correction.EXTRINSIC]
        if length(lens[3:]) > _FAR_CENTRE / 4:  # a wrong centre also looks like a rotation
            camera, part = corrected_camera(given.camera, lens)
            turn = log(part @ exp(turn))
            right, down = camera.cx - given.camera.cx, camera.cy - given.camera.cy
            if math.hypot(right, down) > _FAR_CENTRE * camera.fx and not given.camera.is_rough:
                words = f"the principal point is {right:+.0f}, {down:+.0f} px off that given"
                yield "principal point learnt", _PASSING_S, f"{words}, as after an uneven crop"
        if is_lens_known(correction) and not given.camera.is_rough:
            if abs(lens[0]) > _FAR_FOCAL:
                words = f"the focal length is {lens[0]:+.0%} off that given"
                yield "focal length learnt", _SETTLED_S, words
            if abs(mean_stretch(lens) - 1 - lens[0]) > _FAR_DISTORTION:
                words = "the lens's distortion differs from its calibration"
                yield "distortion learnt", _SETTLED_S, words
        angle = math.degrees(length(turn))
        if length(turn) > _FAR_EXTRINSIC and length(turn / sigmas[Correction.EXTRINSIC]) > 3:
            if correction.cause == Cause.KNOCK:
                words = f"the camera has turned on its mount by {angle:.0f}°, as after a knock"
                yield "extrinsic learnt", _SETTLED_S, words
            elif correction.cause == Cause.EXTRINSIC:
                words = f"the extrinsic rotation is {angle:.0f}° off that given"
                yield "extrinsic learnt", _SETTLED_S, words
        offset = values[Correction.TIME_OFFSET]
        is_far = abs(offset) > _FAR_TIME_OFFSET and not given.mounting.is_rough
        # Sparse samples can fit a wrong offset by chance, and these problems are reported already.
        is_explained = {"sample rate low", "values held", "clocks differ"} & {
            *self._problems.counts
        }
        if is_far and sigmas[Correction.TIME_OFFSET] < _KNOWN_TIME_OFFSET and not is_explained:
            words = f"the time offset is {1e3 * offset:+.0f} ms off that given"
            yield "time offset learnt", _SETTLED_S, words


def _of_accelerometer(correction: Correction, attitude: Attitude) -> Iterator[_Notice]:
    cause, intrinsics = correction.cause, correction.intrinsics
    factors, bias = 1 / intrinsics.matrix.diagonal(), intrinsics.bias
    is_gain_far = np.abs(factors - 1).max() > _FAR_GAIN
    if cause == Cause.LARGE_BIAS and length(bias) > _FAR_BIAS:
        words = f"the accelerometer has a large bias of {_listed(bias, 1)} m/s² on x, y, z"
        yield "bias learnt", _PASSING_S, words
    elif cause == Cause.RANGE_SETTING:
        words = (
            f"the accelerometer reads {2.0 ** round(math.log2(factors.mean())):g} times the true "
            "force, so its driver assumes another range setting than the chip has"
        )
        yield "range learnt", _PASSING_S, words
    elif cause == Cause.GAIN and is_gain_far:
        words = f"the accelerometer reads {factors.mean():.2f} times the true force"
        yield "gain learnt", _PASSING_S, words
    elif cause == Cause.AXIS_GAINS and is_gain_far:
        words = f"the accelerometer's x, y, z read {_listed(factors, 2)} times the true force"
        yield "gains learnt", _PASSING_S, words
    elif cause == Cause.GAIN_OR_BIAS and (is_gain_far or length(bias) > _FAR_BIAS):
        at_rest = np.linalg.solve(intrinsics.matrix, GRAVITY * attitude.world_from_imu[2] + bias)
        words = (
            f"the accelerometer reads {length(at_rest):.1f} m/s² for gravity, so a gain or a bias "
            "is far off, and only tilting the device can tell which"
        )
        yield "gain or bias learnt", _VAGUE_S, words


def _listed(values: Array, digits: int) -> str:
    return ", ".join(f"{value + 0.0:.{digits}f}" for value in values.round(digits))
