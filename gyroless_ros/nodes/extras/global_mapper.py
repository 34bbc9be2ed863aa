"""The `global_mapper` node: keeps a map of places, and localises in it. It has its own process."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.mapping.places import Map
from gyroless_ros.core.mapping.progress import Progress
from gyroless_ros.core.stages.global_mapper import GlobalMapper
from gyroless_ros.core.values import Attitude, Localisation, Mounting
from gyroless_ros.nodes.runtime.channels import (
    ATTITUDE,
    BASE,
    LOCALISED_ATTITUDE,
    PROGRESS,
    Picture,
    ReplayEnd,
)
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import MapSettings, OdometrySettings, OutputSettings
from gyroless_ros.nodes.runtime.stage import StageNode
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics.initial_pose import InitialPose
from gyroless_ros.nodes.topics.map_files import MapSaver, check_frames, open_map
from gyroless_ros.nodes.topics.map_outputs import MapTopics
from gyroless_ros.nodes.topics.map_transform import MapTransform
from gyroless_ros.nodes.topics.odometry import ITSELF
from gyroless_ros.nodes.topics.pictures import PictureRequests, is_same_camera, mask_of
from gyroless_ros.nodes.topics.planar import LEVEL_FRAMES

_DEPTH = 40  # frames that may queue up during a search, or while the map is saved
_MOST_MISSED = 3
_NOT_LOCALISED = Fault(
    "not localised",
    "not localised in the map; show the camera a place that was mapped, or give initialpose",
    is_error=False,
)
_NO_IMAGES = Fault(
    "no images",
    "no place can be recognised, because feature_tracker's images do not arrive in time; check "
    "the CPU load, and that the middleware passes large messages",
    is_error=False,
)


class GlobalMapperNode(StageNode[Progress]):
    def __init__(self, process: Process) -> None:
        super().__init__("global_mapper", process, _DEPTH)
        settings, frames = self.declare(MapSettings), self.declare(OutputSettings)
        for warning in settings.inherited():
            self.get_logger().warning(warning)
            if not settings.is_wanted:
                process.stop()
        saved = None
        if not process.stopping:
            check_frames(settings, frames, self.declare(OdometrySettings))
            saved = open_map(settings, self.preset)
        self._mapper, self._saved_name = GlobalMapper(saved), settings.saved_map
        self.lead_with(PROGRESS)
        self._attitude = self.join(ATTITUDE)
        self._pictures = PictureRequests(self, self.wake)
        self._send = self.result_sender(LOCALISED_ATTITUDE)
        self._saver = MapSaver(self, self._map_to_save)
        self._topics = MapTopics(self, settings.map_frame, saved)
        self._initial_pose = InitialPose(self, settings.map_frame)
        self._tf: MapTransform | None = None
        if settings.publish_map_tf:
            self._tf = MapTransform(self, settings, frames.fixed_frame)
        self._base_frame = frames.base_frame.lstrip("/")
        self._base: Mounting | None = None
        self.listen(BASE, self._receive_base)
        self._picture: Picture | None = None
        self._found: Localisation | None = None
        self._was_ever_localised = self._has_replay_failed = False
        self._hints = 0

    def start_afresh(self) -> None:
        """Keeps the map. The stage detects the reset by itself, from the poses."""
        if self._tf:
            self._tf.forget()

    def is_ready(self, packet: Packet[Progress], waited: float) -> bool:
        if self._mapper.needs_image(packet.value):
            return self._pictures.has_answer(packet.stamp_ns, self.timeout)
        return True

    def step(self, packet: Packet[Progress]) -> None:
        picture = self._pictures.take(packet.stamp_ns)
        if self._attitude.packet is None:
            return
        attitude, imu_frame = self._attitude.packet.value, self._attitude.packet.frame_id
        if picture:
            self._use_camera_of(picture)
        if self._base or not self._base_frame:
            self._take_hint(attitude)
        image = picture.image if picture else None
        found = self._mapper.step(packet.value, attitude, image)
        attitude = replace(attitude, localisation=found)
        self._send(packet.stamp_ns, imu_frame, attitude)
        if found.is_localised and (in_map := attitude.in_map()):
            self._publish(in_map, imu_frame)
        elif self._tf:
            self._tf.forget()
        self._note(found)

    def end_replay(self, packet: Packet[ReplayEnd]) -> None:
        self._has_replay_failed = not packet.value.succeeded
        super().end_replay(packet)

    def close(self) -> None:
        self._topics.publish_status(False)
        if self._saver.has_target and not (self._has_replay_failed or self.process.error):
            print(self._saver.save(), flush=True)

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self._pictures.missed >= _MOST_MISSED:
            yield _NO_IMAGES
        if self._found and not self._found.is_localised:
            yield _NOT_LOCALISED

    def figures(self) -> dict[str, object]:
        found, figures = self._found, super().figures()
        figures["localised"] = "yes" if found and found.is_localised else "no"
        if found:
            figures |= {"places": found.place_count, "fixes": found.fix_count}
            figures |= {"loops": found.loop_count, "hints": self._hints}
        return figures

    def _use_camera_of(self, picture: Picture) -> None:
        if self._picture is None or not is_same_camera(picture, self._picture):
            lens = picture.lens
            self._mapper.use_camera(lens.camera, lens.readout_time, mask_of(picture))
        self._picture = picture

    def _take_hint(self, attitude: Attitude) -> None:
        if hint := self._initial_pose.take(attitude, self._base):
            self._mapper.hint(*hint)
            self._hints += 1
            (x, y, _), degrees = hint[0], np.degrees(hint[1])
            self.get_logger().info(
                f"initialpose puts the camera near x {x:.2f} m, y {y:.2f} m, with a heading of "
                f"{degrees:.0f}°"
            )

    def _publish(self, in_map: Attitude, imu_frame: str) -> None:
        """Publishes the pose in the map, for the same body as `gyroless/odometry`."""
        self._topics.publish_path(in_map.stamp_ns, self._mapper.path)
        if body := self._base if self._base_frame else ITSELF:
            frame = self._base_frame or imu_frame.lstrip("/")
            self._topics.publish_pose(in_map, body, bool(self._base_frame) or frame in LEVEL_FRAMES)
            if self._tf:
                self._tf.follow(in_map, frame, body)

    def _note(self, found: Localisation) -> None:
        before, self._found = self._found, found
        self._was_ever_localised |= found.is_localised
        if before is None or before.is_localised != found.is_localised:
            if found.is_localised and found.fix_count:
                self.get_logger().info("localised in the map")
            self._topics.publish_status(bool(found.is_localised))
            self.report_health()

    def _receive_base(self, packet: Packet[Mounting]) -> None:
        self._base = packet.value

    def _map_to_save(self) -> Map:
        if self._saved_name and not self._was_ever_localised:
            raise GyrolessError(
                f"the map was not saved, because no place of {self._saved_name} was recognised"
            )
        if not (current := self._mapper.as_map()).feature_counts.any():
            raise GyrolessError(
                "the map was not saved, because it is empty; move the camera for some seconds in "
                "view of a lit, detailed scene"
            )
        return current


def main() -> int:
    return run(GlobalMapperNode)
