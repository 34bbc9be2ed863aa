"""The live view: the tracked image, attitude, path and the nodes' health, for any browser here."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from aiohttp import web

from gyroless_ros.core.geometry.rotations import Array, to_rpy
from gyroless_ros.web.serving import Send, Site, outbox

HOST = "127.0.0.1"

_MAX_SIGMA = math.pi


def euler_angles(world_from_body: Array, covariance: Array) -> tuple[Array, Array]:
    """Roll, pitch and yaw, and their deviations from a covariance about the world's axes."""
    roll, pitch, yaw = to_rpy(world_from_body)
    along = np.array([math.cos(yaw), math.sin(yaw), 0]) / max(math.cos(pitch), 1e-6)
    jacobian = np.array(
        [along, [-math.sin(yaw), math.cos(yaw), 0], math.sin(pitch) * along + (0, 0, 1)]
    )
    sigmas = np.sqrt(np.nan_to_num((jacobian @ covariance @ jacobian.T).diagonal()).clip(0))
    return np.array([roll, pitch, yaw]), np.minimum(sigmas, _MAX_SIGMA)


def attitude_message(stamp_ns: int, world_from_body: Array, covariance: Array) -> dict[str, Any]:
    angles, sigmas = np.degrees(euler_angles(world_from_body, covariance)).round(3).tolist()
    return {"type": "attitude", "time": stamp_ns * 1e-9, "angles": angles, "sigmas": sigmas}


def points_message(kind: str, points: Array) -> dict[str, Any]:
    """From above, to the millimetre."""
    flat = np.reshape(points, (-1, 3))[:, :2].astype(float)
    return {"type": kind, "points": flat[np.isfinite(flat).all(axis=1)].round(3).tolist()}


class ViewSite(Site):
    """Serves the live view. A page gets the next picture only after it acknowledges the last."""

    def __init__(self, on_audience: Callable[[bool], None]) -> None:
        super().__init__(Path(__file__).parent / "static")
        self._on_audience = on_audience
        self._wants_picture: dict[Send, bool] = {}
        self._kept: dict[str, dict[str, Any]] = {}

    def admit(self, request: web.BaseRequest) -> str | None:
        # Any other name would be that of a foreign site which has pointed itself at loopback.
        is_local = request.host.split(":")[0] in (HOST, "localhost")
        return request.path[1:] if is_local else None

    async def converse(self, request: web.BaseRequest, socket: web.WebSocketResponse) -> None:
        async with outbox(socket) as send:
            self._wants_picture[send] = True
            self._on_audience(True)
            for message in self._kept.values():
                send(message)
            try:
                async for _ in socket:
                    self._wants_picture[send] = True
            finally:
                del self._wants_picture[send]
                self._on_audience(bool(self._wants_picture))
                if not self._wants_picture:
                    self._kept.clear()

    def tell(self, message: dict[str, Any], keep: bool = False) -> None:
        """With `keep`, a page that opens later is told the last message of this type too."""
        if keep:
            self._kept[message["type"]] = message
        for send in self._wants_picture:
            send(message)

    def restart(self) -> None:
        """The estimator has begun again, so all that the pages show is of the last run."""
        self._kept.clear()
        self.tell({"type": "restart"})

    def show(self, jpeg: bytes) -> None:
        for send, is_wanted in self._wants_picture.items():
            if is_wanted:
                self._wants_picture[send] = False
                send(jpeg)
