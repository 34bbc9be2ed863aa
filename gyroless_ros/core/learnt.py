"""What the estimator has learnt of its calibration, as a calibration and in words."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gyroless_ros.core.geometry.lens import corrected_camera, mean_stretch
from gyroless_ros.core.geometry.rotations import exp, norms
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import Attitude, Calibration, Correction, Mounting

_KNOWN_FOCAL, _KNOWN_TIME_OFFSET = 0.01, 0.015  # σ: a share, and seconds
_UNMOVED = 1e-3  # of any term of a lens that is being held
# Further than sound recordings put them: shares, radians and seconds.
_FAR_FOCAL, _FAR_DISTORTION, _FAR_EXTRINSIC, _FAR_TIME_OFFSET = 0.04, 0.025, math.radians(4), 0.04
_SETTLED_NS = 2_000_000_000


def learnt_calibration(given: Calibration, correction: Correction) -> Calibration:
    """The calibration that an estimator was given, with an attitude's `correction` applied."""
    values, mounting = correction.values, given.mounting
    camera, turn = given.camera, np.eye(3)
    if np.abs(values[Correction.LENS]).max() > _UNMOVED:
        camera, turn = corrected_camera(camera, values[Correction.LENS])
    return Calibration(
        replace(camera, is_rough=camera.is_rough and not is_lens_known(correction)),
        Mounting(
            turn @ exp(values[Correction.EXTRINSIC]) @ mounting.camera_from_imu,
            turn @ (mounting.imu_in_camera + values[Correction.LEVER_ARM]),
            mounting.time_offset + float(values[Correction.TIME_OFFSET]),
            mounting.is_rough,
            mounting.intrinsics,
        ),
        given.readout_time + float(values[Correction.READOUT]),
    )


def is_lens_known(correction: Correction) -> bool:
    return bool(correction.sigmas[Correction.LENS][0] < _KNOWN_FOCAL)


def learnt_figures(given: Calibration, correction: Correction | None) -> dict[str, str]:
    """Each value with its σ. The rotation is that from the given one, about the camera's axes."""
    if correction is None:
        return {}
    learnt, sigmas = learnt_calibration(given, correction), correction.sigmas
    lens, mounting = sigmas[Correction.LENS], learnt.mounting
    turn, radial = correction.values[Correction.EXTRINSIC], (*learnt.camera.distortion, 0, 0)[:2]
    rows: dict[str, tuple[Any, Any, float, int]] = {
        "focal length (px)": (learnt.camera.fx, lens[0] * given.camera.fx, 1, 1),
        "radial distortion": (radial, lens[1:3], 1, 3),
        "extrinsic turn (deg)": (turn, sigmas[Correction.EXTRINSIC], 180 / math.pi, 2),
        "time offset (ms)": (mounting.time_offset, sigmas[Correction.TIME_OFFSET], 1e3, 1),
        "lever arm (mm)": (mounting.imu_in_camera, sigmas[Correction.LEVER_ARM], 1e3, 0),
        "readout time (ms)": (learnt.readout_time, sigmas[Correction.READOUT], 1e3, 1),
    }
    return {name: with_sigma(*row) for name, row in rows.items()}


def with_sigma(values: Any, sigmas: Any, scale: float, digits: int) -> str:
    """Each is a number or several."""
    parts = (scale * np.atleast_1d(part) for part in (values, sigmas))
    return " ± ".join(" ".join(f"{one:.{digits}f}" for one in part) for part in parts)


class DepartureNotices:
    """Reports once each value that has settled far from the one given."""

    def __init__(self, given: Calibration, problems: Problems) -> None:
        self._given, self._problems = given, problems
        self._since: dict[str, int] = {}
        self._last: Correction | None = None

    def step(self, attitude: Attitude) -> None:
        correction, now_ns = attitude.correction, attitude.stamp_ns
        if correction is self._last:
            return
        self._last = correction
        far = dict(self._departures(correction)) if correction and not attitude.diagnosis else {}
        self._since = {kind: self._since.get(kind, now_ns) for kind in far}
        for kind, words in far.items():
            if now_ns - self._since[kind] > _SETTLED_NS and kind not in self._problems.counts:
                self._problems.report(
                    kind,
                    f"{words}; using what was learnt, which --save-calibration or the service "
                    "gyroless/save_calibration keeps for next time",
                )

    def _departures(self, correction: Correction) -> Iterator[tuple[str, str]]:
        """A rough calibration is expected to be off."""
        values, sigmas, given = correction.values, correction.sigmas, self._given
        lens, turn = values[Correction.LENS], values[Correction.EXTRINSIC]
        if is_lens_known(correction) and not given.camera.is_rough:
            if abs(lens[0]) > _FAR_FOCAL:
                yield "focal length learnt", f"the focal length is {lens[0]:+.0%} off that given"
            if abs(mean_stretch(lens) - 1 - lens[0]) > _FAR_DISTORTION:
                yield "distortion learnt", "the lens distorts otherwise than its calibration says"
        if norms(turn) > _FAR_EXTRINSIC and norms(turn / sigmas[Correction.EXTRINSIC]) > 3:
            angle = math.degrees(norms(turn))
            yield "extrinsic learnt", f"the extrinsic rotation is {angle:.0f}° off that given"
        offset = values[Correction.TIME_OFFSET]
        is_far = abs(offset) > _FAR_TIME_OFFSET and not given.mounting.is_rough
        if is_far and sigmas[Correction.TIME_OFFSET] < _KNOWN_TIME_OFFSET:
            yield "time offset learnt", f"the time offset is {1e3 * offset:+.0f} ms off that given"
