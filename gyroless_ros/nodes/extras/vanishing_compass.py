"""The `vanishing_compass` node: finds the scene's axes in the images. It has its own process."""

from collections.abc import Iterator

from gyroless_ros.core.stages.vanishing_compass import Compass
from gyroless_ros.core.stages.vanishing_compass.segments import make_lsd
from gyroless_ros.nodes.runtime.cdr import ImageView
from gyroless_ros.nodes.runtime.channels import FILTER_STATE, RELATIVE_POSE, SCENE_AXES
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import InputSettings
from gyroless_ros.nodes.runtime.stage import StageNode
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics.camera import CameraInput


class VanishingCompassNode(StageNode[ImageView]):
    def __init__(self, process: Process) -> None:
        make_lsd()  # fail at the start if this OpenCV has no line segment detector
        super().__init__("vanishing_compass", process)
        self._compass: Compass | None = None
        self._looks = self._readings = 0
        settings = self.declare(InputSettings)
        self._input = CameraInput(self, settings, self._receive, self.start_afresh)
        self._pose = self.join(RELATIVE_POSE)
        self._state = self.join(FILTER_STATE)
        self._send = self.result_sender(SCENE_AXES)

    def start_afresh(self) -> None:
        self._compass = None

    def is_ready(self, packet: Packet[ImageView], waited: float) -> bool:
        self._input.poll()
        return self._input.camera is not None or waited > self.timeout

    def step(self, packet: Packet[ImageView]) -> None:
        camera, pose, state, scene = self._input.camera, self._pose.value, self._state.value, None
        if camera and pose and state:
            compass = self._compass = self._compass or Compass(camera, self._input.readout_time)
            if compass.is_due(pose, state) and (frame := self._input.frame(packet.value)):
                scene = compass.measure(frame, pose, state)
                self._looks += 1
                self._readings += scene is not None
        if scene or self.replay:  # in a replay, the filter waits for an answer to every frame
            self._send(packet.stamp_ns, packet.frame_id, scene)

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from self._input.faults()

    def figures(self) -> dict[str, object]:
        return {**super().figures(), "images searched": self._looks, "readings": self._readings}

    def _receive(self, image: ImageView) -> None:
        self.enqueue(Packet(image.stamp_ns, image.frame_id, image))


def main() -> int:
    return run(VanishingCompassNode)
