import time

import pytest

from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.phone.bridge import Bridge
from gyroless_ros.phone.browser import PhoneSite
from gyroless_ros.phone.calibrations import Calibrations
from gyroless_ros.web.serving import AsyncioThread


class Bench:
    """A bridge and its site on loopback, with lists where the graph would be."""

    has_estimator = False

    def __init__(self, folder, takes=None):
        self.frames, self.samples, self.starts, self.zeros = [], [], [], []
        self.problems = Problems(log=False)
        self.calibrations = Calibrations(folder, PartialCalibration(), self.problems)
        self.bridge = Bridge(self, self.calibrations, self.problems, takes)
        self.site, self.thread = PhoneSite(self.bridge, time.time_ns), AsyncioThread()
        self.port = self.thread.run(self.site.open("127.0.0.1", 0))
        self.origin = f"http://127.0.0.1:{self.port}"
        self.url = self.origin + self.site.path
        self.thread.start(self.bridge.run())

    def publish_sample(self, sample):
        self.samples.append(sample)

    def publish_frame(self, frame, camera):
        self.frames.append(frame)

    def publish_zero_yaw(self, yaw):
        self.zeros.append(yaw)

    def start_afresh(self, calibration):
        self.starts.append(calibration)

    def is_resetting(self):
        return False

    def close(self):
        self.thread.run(self.site.close())
        self.thread.close()


@pytest.fixture
def bench(tmp_path, cleanup):
    return cleanup(Bench(tmp_path / "phones"))
