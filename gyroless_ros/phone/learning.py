"""Follows what the graph learns of a phone, and remembers it for that phone and lens."""

from dataclasses import replace

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.learnt import is_lens_known, learnt_calibration
from gyroless_ros.core.values import Attitude, Calibration, Status
from gyroless_ros.phone.calibrations import Calibrations, Device

_REFRESH_NS, _SAVE_NS = 1_000_000_000, 10_000_000_000


class Learning:
    """Follows the calibration during one run of the graph, which started from `given`.

    If `store` is None, it saves nothing.
    """

    def __init__(
        self, device: Device, given: Calibration, store: Calibrations | None, problems: Problems
    ) -> None:
        self.latest = given
        self.is_known = False
        """Whether the lens of `latest` is accurate enough to start another run from."""
        self._device, self._given, self._store, self._problems = device, given, store, problems
        self._refreshed_ns = self._saved_ns = 0
        self._is_saved = True

    @property
    def overlay_camera(self) -> Camera:
        """The learnt camera with the given principal point, which defines the attitude's optical
        axis.
        """
        return replace(self.latest.camera, cx=self._given.camera.cx, cy=self._given.camera.cy)

    def add(self, attitude: Attitude) -> None:
        correction, now_ns = attitude.correction, attitude.stamp_ns
        if attitude.status == Status.FAULT:  # the fault may have corrupted what was learnt recently
            self.latest, self.is_known, self._is_saved = self._given, False, True
        if attitude.status != Status.TRACKING or correction is None:
            return
        if now_ns - self._refreshed_ns >= _REFRESH_NS:
            self.latest, self._refreshed_ns = learnt_calibration(self._given, correction), now_ns
            self.is_known = is_lens_known(correction)
            self._is_saved = not self.is_known
        self._saved_ns = self._saved_ns or now_ns
        if now_ns - self._saved_ns >= _SAVE_NS:
            self._saved_ns = now_ns
            self.save()

    def save(self) -> None:
        if self._is_saved or self._store is None:
            return
        self._is_saved = True
        try:
            self._store.remember(self._device, self.latest, is_learnt=True)
        except GyrolessError as error:
            self._problems.report("calibration not remembered", str(error))
