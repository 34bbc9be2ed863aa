"""One connection of the phone's page: what it says goes to the bridge, and the estimate back."""

import math
from collections.abc import Callable
from typing import Any

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import UP, exp
from gyroless_ros.core.values import Attitude, ImuSample
from gyroless_ros.phone import protocol
from gyroless_ros.phone.bridge import Bridge
from gyroless_ros.phone.calibrations import Device
from gyroless_ros.phone.clock import ClockMap
from gyroless_ros.web.serving import Send


class Conversation:
    """`hear` raises `GyrolessError` for a page that breaks the protocol or its limits."""

    def __init__(self, bridge: Bridge, send: Send, now_ns: Callable[[], int]) -> None:
        self._bridge, self._send, self._now_ns = bridge, send, now_ns
        self._clock, self._allowance = ClockMap(), protocol.Allowance()
        self._has_greeted = False
        self._frame_count = 0

    def hear(self, data: str | bytes) -> None:
        arrived_ns, message, bridge = self._now_ns(), protocol.parse(data), self._bridge
        self._allowance.spend(len(data), isinstance(message, protocol.Command))
        if isinstance(message, protocol.Hello) == self._has_greeted:
            raise GyrolessError("the phone did not greet first and once; reload its page")
        if isinstance(message, protocol.Hello):
            self._has_greeted = True
            bridge.connect(Device(message.device, message.name, lens=message.lens))
            bridge.on_attitude = self._tell_attitude
        elif isinstance(message, protocol.Command):
            actions = bridge.reset, bridge.calibrate, bridge.stop_calibrating
            actions[protocol.COMMANDS.index(message.name)]()
        else:
            self._clock.observe(message.sent_ns, arrived_ns)
            if isinstance(data, bytes):
                self._frame_count += 1
                self._send({"type": "received", "frames": self._frame_count})
            if message.content is not None:
                self._pass_on(self._clock.to_host(message.stamp_ns), message.content)
                return
        self._send(self._state())

    def _pass_on(self, stamp_ns: int, content: ImuSample | bytes) -> None:
        if not self._clock.is_ready:
            return
        if isinstance(content, bytes):
            self._bridge.add_frame(stamp_ns, content)
        else:
            self._bridge.add_sample(content._replace(stamp_ns=stamp_ns))

    def _state(self) -> dict[str, Any]:
        bridge, waving = self._bridge, self._bridge.waving
        return {
            "type": "state",
            "rate": bridge.rate,
            "calibration": bridge.origin,
            "progress": waving and waving.progress,
            "advice": waving.advice if waving else bridge.notice,
        }

    def _tell_attitude(self, attitude: Attitude) -> None:
        if self._bridge.learning is None or self._bridge.first_attitude is None:
            return
        # The graph's yaw starts from the phone's x axis, but its user counts from the first view.
        x, y, _ = self._bridge.first_attitude.world_from_camera[:, 2]
        turn = exp(-math.atan2(y, x) * UP)
        camera = self._bridge.learning.overlay_camera
        radial = (*camera.distortion, 0, 0)[:2] if camera.model == "radtan" else (0, 0)
        self._send(
            {
                "type": "attitude",
                "time": self._clock.to_phone(attitude.stamp_ns) * 1e-6,
                "status": attitude.status.name.lower(),
                "diagnosis": attitude.diagnosis.message if attitude.diagnosis else "",
                "worldFromCamera": (turn @ attitude.world_from_camera).tolist(),
                "worldRate": (turn @ attitude.world_from_imu @ attitude.angular_velocity).tolist(),
                "size": [camera.width, camera.height],
                "lens": [camera.fx, camera.fy, camera.cx, camera.cy, *radial],
            }
        )
