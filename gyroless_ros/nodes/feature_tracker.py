"""The `feature_tracker` node: follows features from image to image.

A reset starts in this node, and the other nodes learn of it from the tracks' epoch.
"""

import time
from collections.abc import Iterator

from sensor_msgs.msg import Image
from std_srvs.srv import Trigger

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.mask import fitted_mask
from gyroless_ros.core.stages.feature_tracker import Tracker, make_tracker
from gyroless_ros.core.values import Tracks
from gyroless_ros.io.mask import read_mask
from gyroless_ros.nodes.runtime.cdr import ImageView
from gyroless_ros.nodes.runtime.channels import IMAGE_INTERVAL, LENS, TRACKS, ImageInterval, Lens
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import InputSettings, TrackerSettings
from gyroless_ros.nodes.runtime.shedding import IMAGE_BACKLOG_DEPTH, MAX_IMAGE_WAIT, ImageThinner
from gyroless_ros.nodes.runtime.stage import StageNode
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics.camera import CameraInput
from gyroless_ros.nodes.topics.displays import draw_tracks
from gyroless_ros.nodes.topics.messages import CAMERA_FRAME, image_message
from gyroless_ros.nodes.topics.pictures import PictureStore

RESET_SERVICE = "gyroless/reset"
TRACKS_IMAGE_TOPIC = "gyroless/tracks_image"


class FeatureTrackerNode(StageNode[ImageView]):
    steps_per_task = 2  # under overload, tracking comes first: see `shedding`

    def __init__(self, process: Process) -> None:
        super().__init__("feature_tracker", process, IMAGE_BACKLOG_DEPTH)
        self._tracker: Tracker | None = None
        self._tracks: Tracks | None = None
        self._mask = read_mask(self.declare(TrackerSettings).mask)
        self._mask_fault: Fault | None = None
        settings = self.declare(InputSettings)
        self._input = CameraInput(
            self, settings, self._receive, self._recalibrate, queue_depth=IMAGE_BACKLOG_DEPTH
        )
        self._send = self.result_sender(TRACKS)
        self._send_lens = self.sender(LENS)
        self._thinner = ImageThinner()
        self.listen(IMAGE_INTERVAL, self._receive_interval)
        self._store = PictureStore(self)
        self._pictures = self.create_publisher(Image, TRACKS_IMAGE_TOPIC, 1)
        self.create_service(Trigger, RESET_SERVICE, self._serve_reset)

    def start_afresh(self) -> None:
        self._tracker = self._tracks = None

    def is_skipped(self, packet: Packet[ImageView], arrived_at: float, next_ns: int) -> bool:
        if not self.sheds_work or self._tracker is None:
            return False
        if is_skipped := time.monotonic() - arrived_at > MAX_IMAGE_WAIT:
            self.report_dropped_frame()
        return is_skipped

    def is_ready(self, packet: Packet[ImageView], waited: float) -> bool:
        self._input.poll()
        return self._input.camera is not None or waited > self.timeout

    def step(self, packet: Packet[ImageView]) -> None:
        frame, camera = self._input.frame(packet.value), self._input.camera
        if frame is None or camera is None:
            return
        if self._input.jumped:
            self.begin_epoch()
        if self._tracker is None:
            readout_time, mask = self._input.readout_time, self._mask_for(camera)
            self._tracker = make_tracker(camera, readout_time, self.parameters, self.preset, mask)
            lens = Lens(camera, readout_time)
            self._send_lens(Packet(frame.stamp_ns, packet.frame_id, lens))
            self._store.use_camera(lens, mask)
        self._store.keep(frame)
        previous, self._tracks = self._tracks, self._tracker.step(frame)
        self._send(frame.stamp_ns, packet.frame_id, self._tracks)
        if self._pictures.get_subscription_count():
            picture = draw_tracks(frame.image, self._tracks, previous)
            self._pictures.publish(image_message(frame.stamp_ns, packet.frame_id, picture))

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from self._input.faults()
        if self._mask_fault:
            yield self._mask_fault

    def figures(self) -> dict[str, object]:
        return {
            **super().figures(),
            "features": len(self._tracks.ids) if self._tracks else 0,
            "image type": "rectified" if self._input.is_rectified else "raw",
        }

    def _mask_for(self, camera: Camera) -> Array | None:
        self._mask_fault = None
        try:
            return fitted_mask(self._mask, camera)
        except GyrolessError as error:
            self._mask_fault = Fault("mask", f"going on without a mask: {error}", is_error=False)
            return None

    def _receive(self, image: ImageView) -> None:
        if self._thinner.admits(time.monotonic(), image.stamp_ns):
            self.enqueue(Packet(image.stamp_ns, image.frame_id or CAMERA_FRAME, image))
        else:
            self.report_dropped_frame()

    def _receive_interval(self, packet: Packet[ImageInterval]) -> None:
        if packet.value:
            self._thinner.request(time.monotonic(), packet.value.seconds)

    def _recalibrate(self) -> None:
        if self._tracker is not None:
            self.get_logger().info("the intrinsics have changed; starting afresh")
            self.request_reset()

    def _serve_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.request_reset()
        response.success, response.message = True, "all nodes start afresh at the next frame"
        return response


def main() -> int:
    return run(FeatureTrackerNode)
