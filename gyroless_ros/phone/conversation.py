"""One connection of the phone's page: what it says goes to the bridge, and the estimate back."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, to_rpy
from gyroless_ros.core.values import Attitude, ImuSample
from gyroless_ros.phone import protocol
from gyroless_ros.phone.bridge import Bridge
from gyroless_ros.phone.calibrations import Device
from gyroless_ros.phone.clock import ClockMap
from gyroless_ros.web.serving import Send


class Conversation:
    """Handles one page's messages.

    `hear` raises `GyrolessError` if the page breaks the protocol or its limits.
    """

    def __init__(self, bridge: Bridge, send: Send, now_ns: Callable[[], int]) -> None:
        self._bridge, self._send, self._now_ns = bridge, send, now_ns
        self._clock, self._allowance = ClockMap(), protocol.Allowance()
        self._has_greeted = False
        self._frame_count = 0
        self._sampled_at = time.monotonic()

    @property
    def seconds_without_samples(self) -> float:
        return time.monotonic() - self._sampled_at

    def hear(self, data: str | bytes) -> None:
        arrived_ns, message, bridge = self._now_ns(), protocol.parse(data), self._bridge
        self._allowance.spend(len(data), message)
        if isinstance(message, protocol.Hello) == self._has_greeted:
            raise GyrolessError(
                "the phone did not send exactly one hello, as its first message; reload its page"
            )
        if isinstance(message, protocol.Hello):
            self._has_greeted = True
            bridge.connect(Device(message.device, message.name, lens=message.lens))
            bridge.on_attitude = self._tell_attitude
        elif isinstance(message, protocol.Command):
            actions: dict[str, Callable[[], None]] = {
                "reset": bridge.reset,
                "calibrate": bridge.calibrate,
                "cancel": bridge.stop_calibrating,
                "zero": bridge.zero_yaw,
                "clear": bridge.markers.clear,
            }
            actions[message.name]()
        else:
            self._clock.observe(message.sent_ns, arrived_ns)
            if isinstance(data, bytes):
                self._frame_count += 1
                self._send({"type": "received", "frames": self._frame_count})
            if message.content is not None:
                self._pass_on(self._clock.to_host(message.stamp_ns), message.content)
                return
        self._send(self._state())

    def _pass_on(self, stamp_ns: int, content: ImuSample | bytes | protocol.Tap) -> None:
        if not self._clock.is_ready:
            return
        if isinstance(content, bytes):
            self._bridge.add_frame(stamp_ns, content)
        elif isinstance(content, protocol.Tap):
            self._bridge.tap(stamp_ns, *content)
        else:
            self._sampled_at = time.monotonic()
            self._bridge.add_sample(content._replace(stamp_ns=stamp_ns))

    def _state(self) -> dict[str, Any]:
        bridge, waving = self._bridge, self._bridge.waving
        takes, markers = bridge.takes, bridge.markers
        return {
            "type": "state",
            "rate": bridge.rate,
            "calibration": bridge.origin,
            "progress": waving and waving.progress,
            "advice": waving.advice if waving else bridge.notice,
            "recording": takes
            and {"name": takes.name, "seconds": takes.seconds, "hasFailed": bool(takes.fault)},
            "markers": {
                "count": len(markers),
                "distance": markers.distance,
                "hint": markers.hint,
                "notice": markers.notice,
                "noticeCount": markers.notice_count,
            },
        }

    def _tell_attitude(self, attitude: Attitude, view: Array) -> None:
        """Sends an attitude to the page.

        Directions are in the world frame, rotated about z to match the yaw that the page shows.
        """
        bridge = self._bridge
        if bridge.learning is None:
            return
        turn, camera = bridge.view.zeroed_from_world, bridge.learning.overlay_camera
        world_from_camera = turn @ attitude.world_from_camera
        radial = (*camera.distortion, 0, 0)[:2] if camera.model == "radtan" else (0, 0)
        message = {
            "type": "attitude",
            "time": self._clock.to_phone(attitude.stamp_ns) * 1e-6,
            "status": attitude.status.name.lower(),
            "diagnosis": attitude.diagnosis.message if attitude.diagnosis else "",
            "angles": np.degrees(to_rpy(view)).tolist(),
            "worldFromCamera": world_from_camera.tolist(),
            "worldRate": (turn @ attitude.world_from_imu @ attitude.angular_velocity).tolist(),
            "velocity": [0, 0, 0]
            if attitude.velocity is None
            else (turn @ attitude.velocity).tolist(),
            "size": [camera.width, camera.height],
            "lens": [camera.fx, camera.fy, camera.cx, camera.cy, *radial],
            "readout": 1e3 * bridge.learning.latest.readout_time,
        }
        if points := bridge.markers.in_camera(attitude.stamp_ns):
            markers, landmarks = (one @ world_from_camera.T for one in points)  # from the camera
            message |= {"markers": markers.round(4).tolist(), "dots": landmarks.round(3).tolist()}
        self._send(message)
