"""Which calibration a phone gets, and finding a better one while it is waved."""

import hashlib
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gyroless_ros.calibrate import BackgroundSolver, Calibrator, Result
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import AccelerometerIntrinsics, Calibration
from gyroless_ros.io.calibration import (
    PartialCalibration,
    load_partial_calibration,
    save_calibration,
)
from gyroless_ros.io.phone_defaults import LANDSCAPE, typical_calibration

_FIRST_TRY_SECONDS = 8.0
_TIMEOUT = 120.0
_INSTRUCTION = (
    "Point at a lit, detailed scene. Tilt, roll and turn the phone while you move it to and fro."
)


class Device(NamedTuple):
    key: str
    """Identifies the phone. The phone supplies this text, so file names use only its hash."""
    name: str
    upright_at: int = LANDSCAPE
    lens: str = ""
    """Identifies the camera. It is empty for the phone's default camera."""


class Calibrations:
    """Finds a phone's calibration.

    The order of preference is the user's file, a measured calibration, a learnt one, and a typical
    one.
    """

    def __init__(self, folder: Path, given: PartialCalibration, problems: Problems) -> None:
        self._folder, self._given, self._problems = folder, given, problems

    def find(self, device: Device, width: int, height: int) -> tuple[Calibration, str]:
        """The calibration, and where its intrinsics came from."""
        given = self._given
        if given.camera is not None:
            camera = self.given_camera(width, height)
            given = replace(given, camera=camera, readout_time=given.readout_time if camera else 0)
        remembered = self._remembered(self._path(device, width, height))
        learnt = self._remembered(self._path(device, width, height, is_learnt=True))
        typical = typical_calibration(width, height, device.upright_at)
        known, origin = PartialCalibration(typical.camera, typical.mounting), "typical"
        for name, better in (("learnt", learnt), ("remembered", remembered), ("given", given)):
            known, origin = better.over(known), name if better.camera else origin
        return known.complete(), origin

    @property
    def given_accelerometer(self) -> AccelerometerIntrinsics | None:
        return self._given.accelerometer

    def given_camera(self, width: int, height: int) -> Camera | None:
        camera = self._given.camera
        if camera is not None and abs(height - width * camera.height / camera.width) > 1:
            self._problems.report(
                "calibration of another shape",
                f"ignoring the intrinsics in {self._given.source}: they are for {camera.width}x"
                f"{camera.height}, and the phone sends {width}x{height}; calibrate at that size",
            )
            return None
        return camera and camera.resized(width, height)

    def remember(self, device: Device, calibration: Calibration, is_learnt: bool = False) -> Path:
        """Saves a calibration.

        A learnt one has its own file, so it never replaces a measured one.
        """
        path = self._path(device, calibration.camera.width, calibration.camera.height, is_learnt)
        save_calibration(path, calibration)
        return path

    def _remembered(self, path: Path) -> PartialCalibration:
        try:
            return load_partial_calibration(path) if path.exists() else PartialCalibration()
        except GyrolessError as error:
            self._problems.report("calibration unreadable", f"{error}, or calibrate again")
            return PartialCalibration()

    def _path(self, device: Device, width: int, height: int, is_learnt: bool = False) -> Path:
        name = f"{device.key}\n{device.lens}" if device.lens else device.key
        digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:12]
        return self._folder / f"phone-{digest}-{width}x{height}{'-learnt' * is_learnt}.yaml"


class Waving:
    """One attempt to calibrate."""

    def __init__(self, calibrator: Calibrator) -> None:
        self.calibrator = calibrator
        self.advice = _INSTRUCTION
        self._deadline = time.monotonic() + _TIMEOUT
        self._solver = BackgroundSolver()

    @property
    def progress(self) -> float:
        return min(self.calibrator.seconds / _FIRST_TRY_SECONDS, 1.0)

    def poll(self) -> Result | None:
        """The result, once there is one. Raises when it is time to give up."""
        outcome = self._solver.poll(self.calibrator) if self.progress == 1 else None
        if isinstance(outcome, Result):
            return outcome
        self.advice = outcome.message if outcome else self.advice
        if time.monotonic() > self._deadline:
            raise GyrolessError(f"no result after {_TIMEOUT:.0f} s. {self.advice}")
        return None

    def close(self) -> None:
        self._solver.close()
