"""phone.launch.xml on loopback, and what its graph publishes."""

import re
import sys
import time

import numpy as np
from sensor_msgs.msg import Image, Imu

from gyroless_ros.nodes.runtime.cdr import read_image
from gyroless_ros.nodes.topics.messages import stamp_of
from helpers import ROOT
from helpers.rig import rotation_of
from helpers.waiting import wait_until


class PhoneLaunch:
    def __init__(self, ros, **arguments):
        ros.environment["ROS_HOME"] = str(ros.folder / "ros_home")
        launcher = sys.executable, ROOT / "scripts" / "launch", "gyroless_ros", "phone.launch.xml"
        arguments = {"host": "127.0.0.1", "port": 0, "web_port": 0, **arguments}
        self.child = ros.start(*launcher, *(f"{k}:={v}" for k, v in arguments.items()))
        self.hand = None
        """Is told of each image."""
        self.images, self.attitudes = {}, {}
        """By stamp: when each image came, and when each attitude did, with `world_from_imu`."""
        ros.probe.create_subscription(Image, "camera/image_raw", self._see, 30, raw=True)
        ros.probe.create_subscription(Imu, "imu/data", self._keep, 100)
        self.url = self.printed(r"or open (\S+)\n")
        wait_until(lambda: ros.probe.count_publishers("imu/data"))

    def printed(self, pattern):
        return wait_until(lambda: re.search(pattern, self.child.output))[1]

    def score(self, clip, since_ns=0):
        known = self.hand.numbers
        stamps = [stamp for stamp in list(self.attitudes) if stamp in known and stamp > since_ns]
        return clip.score(known, stamps, [self.attitudes[stamp][1] for stamp in stamps])

    def _see(self, data):
        image = read_image(data)
        self.images[image.stamp_ns] = time.time_ns()
        if self.hand is not None:
            pixels = np.frombuffer(image.data, np.uint8).reshape(image.layout[2], -1)
            self.hand.see(image.stamp_ns, pixels)

    def _keep(self, imu):
        self.attitudes[stamp_of(imu)] = time.time_ns(), rotation_of(imu.orientation)
