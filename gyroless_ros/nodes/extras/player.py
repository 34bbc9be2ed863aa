"""Plays a recording as a robot's drivers would, with /clock and ground truth."""

import heapq
import os
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from ament_index_python.packages import get_package_share_directory
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import UP, Array, exp, yaw_of
from gyroless_ros.core.inputs.frames import FrameGuard
from gyroless_ros.core.inputs.ordering import paired, with_wheels
from gyroless_ros.core.values import Attitude, Correction, Frame, ImuSample, WheelSample
from gyroless_ros.io.recording import Recording, open_recording
from gyroless_ros.io.screening import screen
from gyroless_ros.io.trajectory import Trajectory
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.channels import (
    ATTITUDE,
    CALIBRATION,
    RECORDED,
    REPLAY_END,
    WHEELS_SENT,
    ReplayEnd,
    WheelsSent,
)
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import (
    CompassSettings,
    InputSettings,
    MapSettings,
    OdometrySettings,
    OutputSettings,
    PredictionSettings,
    ReplaySettings,
    WheelSettings,
)
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.driver import Driver
from gyroless_ros.nodes.topics.map_files import check_frames, named_path, open_map
from gyroless_ros.nodes.topics.wheels import WHEEL_DEPTH, wheel_topic

_GRAPH = {"feature_tracker", "motion_detector", "relative_pose", "local_mapper", "ekf", "recorder"}
_FRAMES_IN_FLIGHT = 2
_TIMEOUT = 60.0
_EXIT_TIMEOUT = 5.0
_Pair = tuple[Frame, list[ImuSample]]
_LATE_S = 0.1  # with a smaller time offset, no samples need to be sent early
_LONGEST_PAUSE = 2.0
_MAX_TRUTH_AGE_NS = 50_000_000


class _Stopped(Exception):
    pass


class PlayerNode(BaseNode):
    """With `replay`, it waits for the other nodes, keeps in step with them, and then ends them."""

    follows_replay = False

    def __init__(self, process: Process) -> None:
        super().__init__("player", process)
        self._inputs = self.declare(InputSettings)
        frames = self.declare(OutputSettings)
        self._fixed_frame = frames.fixed_frame
        self._has_compass = self.declare(CompassSettings).compass and self.replay
        self._graph = _GRAPH | {"vanishing_compass"} if self._has_compass else _GRAPH
        self._bad_setting: GyrolessError | None = None
        try:
            self._settings = self.declare(ReplaySettings)
        # Keep running, to tell the other nodes to exit. The recorder has the same bad setting, so
        # it has exited already.
        except GyrolessError as error:
            self._bad_setting, self._graph = error, self._graph - {"recorder"}
        self._map_files: list[str] = []
        self._expect_mapper(frames)
        topic, self._output_rate = messages.WHEEL_TOPIC, 0.0
        try:
            self._output_rate = self.declare(PredictionSettings).output_rate
            topic = wheel_topic(self, self.declare(WheelSettings).wheel_odometry)
        # The same error has ended another node and its whole process, so wait only for the
        # recorder.
        except GyrolessError as error:
            self._bad_setting, self._graph = error, self._graph & {"recorder"}
        self._driver = Driver(self)
        self._wheels = self.create_publisher(Odometry, topic, WHEEL_DEPTH)
        self._has_wheels = False
        self._send_wheel_count = self.sender(WHEELS_SENT)
        self._clock_topic = self.create_publisher(Clock, "/clock", 1)
        self._truth_topic = self.create_publisher(PoseStamped, "gyroless/ground_truth", 20)
        self._send_calibration = self.sender(CALIBRATION)
        self._send_end = self.sender(REPLAY_END)
        self._lead_ns = self._clock_ns = 0
        self.listen(ATTITUDE, self._receive_attitude)
        self.listen(RECORDED, self._receive_answer)
        self._answered = threading.Event()
        self._in_flight: deque[int] = deque(maxlen=_FRAMES_IN_FLIGHT)
        self._due = 0.0
        self._paced_ns: int | None = None
        self._frame_count = self._wheel_count = 0
        self._truth: Trajectory | None = None
        self._world_from_truth: Array | None = None
        self._thread = threading.Thread(target=self._run)

    def connect(self) -> None:
        super().connect()
        self._thread.start()

    def close(self) -> None:
        self.process.stop()
        self._thread.join()

    def figures(self) -> dict[str, object]:
        return {"frames": self._frame_count}

    def _expect_mapper(self, frames: OutputSettings) -> None:
        """Repeats the mapper's checks, so that the player never waits for a mapper that failed."""
        try:
            settings, odometry = self.declare(MapSettings), self.declare(OdometrySettings)
            if self.replay and settings.is_wanted:
                check_frames(settings, frames, odometry)
                open_map(settings, self.preset)
                self._graph = self._graph | {"global_mapper"}
                self._map_files = [name for name in (settings.saved_map, settings.save_map) if name]
        except GyrolessError:
            self._bad_setting = GyrolessError("global_mapper cannot start; see its message")

    def _run(self) -> None:
        succeeded = False
        try:
            self._play(self._open())
            succeeded = True
        except GyrolessError as error:
            self.process.error = _in_launch_terms(error)
        except _Stopped:
            pass
        except Exception:
            self.process.error = GyrolessError("the player failed; please report the log above")
            raise
        finally:
            if self.replay and not self.process.stopping:  # Ctrl-C is no failure
                self._end(succeeded)
            self.process.stop()

    def _open(self) -> Recording:
        if self._bad_setting:
            raise self._bad_setting
        settings = self._settings
        if not settings.recording:
            raise GyrolessError("there is nothing to play; give recording:=PATH")
        if not (settings.rate > 0 or (settings.rate == 0 and self.replay)):
            raise GyrolessError(f"the rate is {settings.rate}; set it above 0, or to 0 in a replay")
        if any(_real_path(name) == _real_path(settings.output) for name in self._map_files):
            raise GyrolessError(f"{settings.output} is both the output and a map; rename one")
        topics = settings.camera_topic or None, settings.imu_topic or None
        given = *topics, self._inputs.image_type, self._inputs.accelerometer_calibration or None
        wheels = settings.wheel_topic or None, settings.wheels
        calibration = self._inputs.calibration or None
        recording = open_recording(settings.recording, calibration, *given, *wheels)
        if _is_bare_euroc_bag(recording):
            euroc = Path(get_package_share_directory("gyroless_ros"), "config", "euroc.yaml")
            self.get_logger().warning(
                "this bag has EuRoC's topics and no calibration, so EuRoC's is used; for another "
                "device, give calibration:=FILE"
            )
            recording = open_recording(settings.recording, euroc, *given, *wheels)
        self._has_wheels = self.preset.has_window and recording.has_wheels
        screen(recording, recording.calibration.mounting.time_offset, self._has_wheels)
        self._truth = recording.ground_truth()
        return recording

    def _play(self, recording: Recording) -> None:
        calibration = recording.calibration
        self._send_calibration(Packet(0, messages.CAMERA_FRAME, calibration))
        self._driver.publish_mounting(calibration.mounting)
        if not self._wait(self._is_connected, _TIMEOUT):
            missing = ", ".join(sorted(self._absent())) or "feature_tracker or motion_detector"
            raise GyrolessError(f"{missing} did not answer; start it in the same namespace")
        self.get_logger().info(f"playing {recording.frame_count} frames of {recording.name}")
        guard = FrameGuard(calibration.camera, recording.problems)
        offset = calibration.mounting.time_offset
        pairs = paired(recording.frames(), recording.imu_samples(), offset)
        wheels = recording.wheel_samples() if self._has_wheels else ()
        for stored, samples in with_wheels(self._with_samples_ahead(pairs), wheels):
            self._publish_samples(samples, round(offset * 1e9), stored.stamp_ns)
            if (frame := guard.accept(stored)) is None:
                continue
            self._pace(frame.stamp_ns)
            # Wait for the first frame's answer before sending more. It proves that all nodes are
            # connected.
            self._await_answers(_FRAMES_IN_FLIGHT - 1 if self._frame_count > 1 else 0)
            self._in_flight.append(frame.stamp_ns)
            self._publish_clock(frame.stamp_ns)
            if self.replay:
                self._send_wheel_count(Packet(frame.stamp_ns, "", WheelsSent(self._wheel_count)))
            self._driver.publish_frame(frame, calibration.camera)
            self._frame_count += 1
        self._await_answers(0)

    def _publish_samples(
        self, samples: list[ImuSample | WheelSample], offset_ns: int, frame_ns: int
    ) -> None:
        """Publishes each sample when it is due on the camera's clock, and before its frame."""

        def due_ns(sample: ImuSample | WheelSample) -> int:
            return min(sample.stamp_ns - offset_ns * isinstance(sample, ImuSample), frame_ns)

        streams = (
            [one for one in samples if isinstance(one, kind)] for kind in (ImuSample, WheelSample)
        )
        for sample in heapq.merge(*streams, key=due_ns):
            self._pace(now_ns := due_ns(sample))
            # The nodes predict for the clock's time, so it must move between the frames too.
            step_ns = self._output_rate and round(1e9 / self._output_rate)
            if step_ns and self._frame_count and now_ns // step_ns > self._clock_ns // step_ns:
                self._publish_clock(now_ns)
            if isinstance(sample, ImuSample):
                self._driver.publish_sample(sample)
            else:
                self._wheels.publish(messages.wheel_message(sample))
                self._wheel_count += 1

    def _publish_clock(self, now_ns: int) -> None:
        self._clock_ns = now_ns
        self._clock_topic.publish(Clock(clock=messages.time_message(now_ns)))

    def _with_samples_ahead(self, pairs: Iterable[_Pair]) -> Iterator[_Pair]:
        """If the estimator finds that the samples' stamps are late, sends the samples earlier."""
        frames: deque[Frame] = deque()
        due: list[ImuSample] = []
        for frame, samples in pairs:
            frames.append(frame)
            due += samples
            while frames and abs(frame.stamp_ns - frames[0].stamp_ns) >= self._lead_ns:
                yield frames.popleft(), due
                due = []
        for frame in frames:
            yield frame, due
            due = []

    def _pace(self, stamp_ns: int) -> None:
        """Sleeps until a stamp is due. After a delay, it does not send a burst to catch up."""
        previous_ns, self._paced_ns = self._paced_ns, stamp_ns
        if self._settings.rate > 0 and self._frame_count and previous_ns is not None:
            pause = max(0, stamp_ns - previous_ns) * 1e-9 / self._settings.rate
            self._due = max(self._due + min(pause, _LONGEST_PAUSE), time.monotonic() - 0.1)
            time.sleep(max(0, self._due - time.monotonic()))
        else:
            self._due = time.monotonic()
        if self.process.stopping:
            raise _Stopped

    def _await_answers(self, allowed: int) -> None:
        def is_answered() -> bool:
            return len(self._in_flight) <= allowed

        if not self.replay:
            return
        deadline = time.monotonic() + _TIMEOUT
        while not self._wait(is_answered, 0.5):
            if self._absent() or time.monotonic() > deadline:
                culprit = ", ".join(sorted(self._absent())) or "the graph"
                raise GyrolessError(f"{culprit} has stopped; see its message above")

    def _wait(self, condition: Callable[[], bool], timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        while not condition():
            if self.process.stopping:
                raise _Stopped
            if time.monotonic() > deadline:
                return False
            self._answered.wait(0.05)
            self._answered.clear()
        return True

    def _is_connected(self) -> bool:
        if self.replay and self._has_wheels and not self._are_wheels_heard():
            return False
        viewers = self._driver.images.get_subscription_count()
        return self._driver.is_heard and viewers > self._has_compass and not self._absent()

    def _are_wheels_heard(self) -> bool:
        readers = self.get_subscriptions_info_by_topic(self._wheels.topic_name)
        is_known = any(reader.node_name == "motion_detector" for reader in readers)
        return is_known and self._wheels.get_subscription_count() > 0

    def _absent(self) -> set[str]:
        if not self.replay:
            return set()
        listeners = self.get_subscriptions_info_by_topic(self.resolve_topic_name(REPLAY_END.topic))
        return self._graph - {listener.node_name for listener in listeners}

    def _end(self, succeeded: bool) -> None:
        """Tells all nodes to exit, even those still starting, and waits until they have done so."""
        try:
            if not self._frame_count:
                self._wait(lambda: not self._absent(), _TIMEOUT / 4)
            self._send_end(Packet(0, "", ReplayEnd(succeeded)))
            self._wait(lambda: self._absent() >= self._graph - {"recorder"}, _EXIT_TIMEOUT)
        except _Stopped:
            pass

    def _receive_answer(self, packet: Packet[None]) -> None:
        while self.replay and packet.stamp_ns in list(self._in_flight):
            self._in_flight.popleft()
        self._answered.set()

    def _receive_attitude(self, packet: Packet[Attitude]) -> None:
        correction = packet.value.correction if packet.value else None
        if correction and (offset := correction.values[Correction.TIME_OFFSET]) > _LATE_S:
            self._lead_ns = max(self._lead_ns, round(1e9 * (offset + _LATE_S)))
        if self._truth is not None and self._truth_topic.get_subscription_count():
            self._publish_truth(self._truth, packet.value)

    def _publish_truth(self, truth: Trajectory, attitude: Attitude) -> None:
        """Publishes the nearest true attitude, rotated about z to start at the estimate's yaw."""
        index = min(int(np.searchsorted(truth.stamps_ns, attitude.stamp_ns)), len(truth) - 1)
        if abs(int(truth.stamps_ns[index]) - attitude.stamp_ns) > _MAX_TRUTH_AGE_NS:
            return
        rotation = truth.rotations[index]
        if truth.frame == "camera":
            rotation = rotation @ attitude.world_from_camera.T @ attitude.world_from_imu
        if self._world_from_truth is None:
            self._world_from_truth = exp(yaw_of(attitude.world_from_imu @ rotation.T) * UP)
        rotation = self._world_from_truth @ rotation
        pose = messages.stamped_pose(attitude.stamp_ns, self._fixed_frame, rotation)
        self._truth_topic.publish(pose)


def _real_path(name: str) -> str:
    return os.path.realpath(named_path(name))


def _is_bare_euroc_bag(recording: Recording) -> bool:
    known = recording.partial_calibration
    is_euroc = getattr(recording, "camera_topic", None) == "/cam0/image_raw"
    return is_euroc and known.camera is None and known.mounting is None


def _in_launch_terms(error: GyrolessError) -> GyrolessError:
    """Replaces the command-line flags in an error message with the matching launch arguments."""
    flags = r"--(calibration|camera-topic|imu-topic|wheel-topic|image-type)\b"
    text = str(error).replace("--no-wheels", "wheels:=false")
    return GyrolessError(re.sub(flags, lambda flag: flag[1].replace("-", "_") + ":=", text))


def main() -> int:
    return run(PlayerNode)
