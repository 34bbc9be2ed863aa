"""Publishes frames and samples as a camera driver and an IMU driver would."""

from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, Imu
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.values import Frame, ImuSample, Mounting
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.accelerometer import SAMPLE_DEPTH
from gyroless_ros.nodes.topics.camera import IMAGE_DEPTH
from gyroless_ros.nodes.topics.messages import CAMERA_FRAME, IMU_FRAME
from gyroless_ros.nodes.topics.tf_listener import STATIC_QOS


class Driver:
    def __init__(self, node: Node) -> None:
        self.images = node.create_publisher(Image, messages.IMAGE_TOPIC, IMAGE_DEPTH)
        self.samples = node.create_publisher(Imu, messages.ACCELEROMETER_TOPIC, SAMPLE_DEPTH)
        self._infos = node.create_publisher(CameraInfo, messages.CAMERA_INFO_TOPIC, IMAGE_DEPTH)
        self._static = node.create_publisher(TFMessage, "/tf_static", STATIC_QOS)

    @property
    def is_heard(self) -> bool:
        return all(topic.get_subscription_count() for topic in (self.images, self.samples))

    def publish_mounting(self, mounting: Mounting) -> None:
        imu_from_camera = mounting.camera_from_imu.T
        origin = -imu_from_camera @ mounting.imu_in_camera
        link = messages.transform(0, IMU_FRAME, CAMERA_FRAME, imu_from_camera, origin)
        self._static.publish(TFMessage(transforms=[link]))

    def publish_sample(self, sample: ImuSample) -> None:
        self.samples.publish(messages.sample_message(sample, IMU_FRAME))

    def publish_frame(self, frame: Frame, camera: Camera | None) -> None:
        # CameraInfo can describe only a pinhole camera.
        is_pinhole = camera is not None and camera.projection == "pinhole"
        if camera is not None and is_pinhole and self._infos.get_subscription_count():
            self._infos.publish(messages.camera_info(frame.stamp_ns, CAMERA_FRAME, camera))
        self.images.publish(messages.image_message(frame.stamp_ns, CAMERA_FRAME, frame.image))
