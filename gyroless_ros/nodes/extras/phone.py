"""The `phone` node: publishes a phone's camera and accelerometer as their drivers would."""

import logging
import time
from collections.abc import Coroutine, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np
from std_srvs.srv import Trigger

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import Calibration
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.io.phone_defaults import is_phone
from gyroless_ros.nodes.feature_tracker import RESET_SERVICE
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.channels import (
    ATTITUDE,
    CALIBRATION,
    LOCAL_MAP,
    RELATIVE_POSE,
    REPLAY_END,
    ZERO_YAW,
    ReplayEnd,
    ZeroYaw,
)
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import InputSettings, PhoneSettings
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics.camera import calibration_file
from gyroless_ros.nodes.topics.driver import Driver
from gyroless_ros.nodes.topics.learnt import home_folder
from gyroless_ros.nodes.topics.messages import CAMERA_FRAME, image_message
from gyroless_ros.nodes.topics.mounting import accelerometer_file
from gyroless_ros.phone import access
from gyroless_ros.phone.bridge import Bridge
from gyroless_ros.phone.browser import PhoneSite
from gyroless_ros.phone.calibrations import Calibrations
from gyroless_ros.phone.ip_webcam import IpWebcam
from gyroless_ros.phone.takes import Takes
from gyroless_ros.web.serving import AsyncioThread

CALIBRATE_SERVICE = "gyroless/calibrate_phone"
_GRAPH_TIMEOUT = 15.0
_RESET_TIMEOUT = 5.0
_STRAGGLER_SECONDS = 3.0


class _Graph(Driver):
    def __init__(self, node: BaseNode) -> None:
        super().__init__(node)
        # Load cv_bridge now, so that the first real frame is not delayed.
        image_message(0, CAMERA_FRAME, np.zeros((1, 1), np.uint8))
        self._send_calibration = node.sender(CALIBRATION)
        self._send_zero_yaw = node.sender(ZERO_YAW)
        self._reset = node.create_client(Trigger, RESET_SERVICE)
        self.has_estimator = False
        self._answer: Any = None
        self._asked_at = 0.0

    @property
    def is_heard(self) -> bool:
        return super().is_heard and self._reset.service_is_ready()

    def publish_zero_yaw(self, yaw: float) -> None:
        self._send_zero_yaw(Packet(0, "", ZeroYaw(yaw)))

    def start_afresh(self, calibration: Calibration) -> None:
        self._send_calibration(Packet(0, CAMERA_FRAME, calibration))
        self.publish_mounting(calibration.mounting)
        if self._reset.service_is_ready():
            self._asked_at = time.monotonic()
            self._answer = self._reset.call_async(Trigger.Request())

    def is_resetting(self) -> bool:
        is_awaited = self._answer is not None and not self._answer.done()
        return is_awaited and time.monotonic() - self._asked_at < _RESET_TIMEOUT


class PhoneNode(BaseNode):
    follows_replay = False

    def __init__(self, process: Process) -> None:
        super().__init__("phone", process)
        logging.getLogger("gyroless_ros.phone").setLevel(logging.INFO)
        try:
            self._start()
        except GyrolessError:
            if self._graph_settings.fed_by_phone:
                self._end_launch()
            raise

    def _start(self) -> None:
        settings = self.declare(PhoneSettings)
        folder = home_folder()
        inputs = self.declare(InputSettings)
        given = PartialCalibration() if is_phone(inputs.calibration) else calibration_file(inputs)
        given = given.with_accelerometer(accelerometer_file(inputs))
        self._takes = Takes(Path(settings.record).expanduser()) if settings.record else None
        self._graph = _Graph(self)
        calibrations = Calibrations(folder, given, self.problems)
        self._bridge = Bridge(self._graph, calibrations, self.problems, self._takes)
        self._thread = AsyncioThread()
        self._site: PhoneSite | None = None
        self._webcam: IpWebcam | None = None
        self._invitation = ""
        if settings.ip_webcam:
            self._webcam = IpWebcam(settings.ip_webcam, self._bridge, self._now_ns)
        else:
            self._site = PhoneSite(self._bridge, self._now_ns)
            self._invitation = self._serve(self._site, settings, folder)
        self._keep_running(self._bridge.run())
        bridge, call = self._bridge, self._thread.call
        # Keep this order: the page gets each attitude together with markers that need its pose and
        # map.
        self.listen(LOCAL_MAP, lambda one: call(bridge.markers.add_map, one.value))
        self.listen(RELATIVE_POSE, lambda one: call(bridge.add_pose, one.value))
        self.listen(ATTITUDE, lambda one: call(bridge.add_attitude, one.value))
        self.create_service(Trigger, CALIBRATE_SERVICE, self._serve_calibrate)
        self._start_by: float | None = time.monotonic() + _GRAPH_TIMEOUT

    def tick(self) -> None:
        super().tick()
        graph = self._graph
        graph.has_estimator = self.count_publishers(self.resolve_topic_name(ATTITUDE.topic)) > 0
        is_up = graph.has_estimator and graph.is_heard
        # Invite the phone only once the nodes listen. Earlier frames would be recorded, but not
        # estimated.
        if self._start_by and (is_up or time.monotonic() > self._start_by):
            self._start_by = None
            if self._webcam is not None:
                self._keep_running(self._webcam.run())
            else:
                print(self._invitation, flush=True)
            if self._takes:
                note = "Each frame is saved as it comes. Ctrl-C ends the recording."
                print(
                    f"Recording to {self._takes.folder}: all that the phone sends {note}",
                    flush=True,
                )

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self._takes and (fault := self._takes.fault):
            yield Fault("recording", fault)
        if self._webcam and (fault := self._webcam.fault):
            yield Fault(fault, fault, is_error=False)

    def figures(self) -> dict[str, object]:
        bridge, device = self._bridge, self._bridge.device
        return {
            "phone": device.name if device else "none",
            "calibration": "under way" if bridge.waving else bridge.origin,
            "frames": bridge.received,
            "attitudes": bridge.estimated,
        }

    def close(self) -> None:
        if self._site is not None:
            self._thread.run(self._site.close())
        self._thread.close()

    def _end_launch(self) -> None:
        """Tells the launch's other nodes to exit, and waits for those that are still starting.

        Humble's launch files have no on_exit, so they would wait for a phone for ever.
        """
        self.sender(REPLAY_END)(Packet(0, "", ReplayEnd(succeeded=False)))
        topic, now = self.resolve_topic_name(REPLAY_END.topic), time.monotonic()
        leave_at = deadline = now + _GRAPH_TIMEOUT
        while now < leave_at and not self.process.stopping:
            if self.count_subscribers(topic):
                leave_at = min(now + _STRAGGLER_SECONDS, deadline)
            time.sleep(0.02)
            now = time.monotonic()

    def _serve(self, site: PhoneSite, settings: PhoneSettings, folder: Path) -> str:
        """Starts listening, and returns what to tell the user."""
        bound, shown = access.choose_host(settings.host, settings.https)
        tls, note = None, ""
        if settings.https and settings.certificate:
            key = Path(settings.key).expanduser() if settings.key else None
            tls = access.tls_context(Path(settings.certificate).expanduser(), key)
        elif settings.https:
            tls = access.tls_context(access.own_certificate(folder, shown))
            note = "The browser will warn of the certificate, which this machine made: accept it.\n"
        port = self._thread.run(site.open(bound, settings.port, tls))
        if not settings.https:
            note = f"First run: adb reverse tcp:{port} tcp:{port}\n"
        elif not settings.host and (others := access.lan_addresses()[1:]):
            note += f"If the phone cannot connect, set host:= to one of {', '.join(others)}.\n"
        shown = f"[{shown}]" if ":" in shown else shown
        url = f"{'https' if tls else 'http'}://{shown}:{port}{site.path}"
        return f"{access.qr_code(url)}\n{note}Scan the code with the phone, or open {url}"

    def _now_ns(self) -> int:
        return self.get_clock().now().nanoseconds

    def _keep_running(self, work: Coroutine[Any, Any, None]) -> None:
        def check(future: Future[None]) -> None:
            if not future.cancelled():
                self.process.stop(GyrolessError("the bridge failed; please report the log above"))
                future.result()

        self._thread.start(work).add_done_callback(check)

    def _serve_calibrate(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success = bool(self._bridge.device and self._bridge.calibration)
        response.message = "wave the phone" if response.success else "no phone is streaming"
        self._thread.call(self._bridge.calibrate)
        return response


def main() -> int:
    return run(PhoneNode)
