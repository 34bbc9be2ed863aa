"""What `output_rate` costs in CPU, and how often a TF lookup for the present succeeds at once.

    scripts/isolate scripts/run python benchmarks/output_rate.py [OPTION...]

A rendered camera at 20 Hz is stamped by this machine's clock. The graph runs in turns with and
without the rate, while someone listens to `imu/data`, the odometry and /tf. Use a quiet machine.
"""

import argparse
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

import numpy as np
from helpers.dds import Ros
from helpers.rig import Rig
from live import cpu_seconds
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from gyroless_ros.nodes.runtime.cdr import read_transforms


def measure(folder: Path, rate: float, seconds: float, composed: bool) -> float:
    """Prints a line, and gives the share of a core that the process of `ekf` took."""
    with closing(Ros(folder, show_output=False)) as ros:
        rig, links, attitudes = Rig(ros), [], []
        for subscription in list(ros.probe.subscriptions):  # rclpy would be slow to read them
            ros.probe.destroy_subscription(subscription)

        def receive_tf(data: bytes) -> None:
            links.append((time.time_ns(), next(read_transforms(data)).stamp_ns))

        ros.probe.create_subscription(TFMessage, "/tf", receive_tf, 100, raw=True)
        ros.probe.create_subscription(Imu, "imu/data", lambda _: attitudes.append(0), 100, raw=True)
        ros.probe.create_subscription(Odometry, "gyroless/odometry", lambda _: None, 100, raw=True)
        settings = {"calibration": rig.calibration_file, "publish_translation": True}
        launch = ros.launch("attitude.launch.xml", composed=composed, output_rate=rate, **settings)
        rig.play_until(lambda: len(links) > 20, rig.step_in_real_time)
        pid, first, count = (
            launch.pids["composed" if composed else "ekf"],
            len(links),
            len(attitudes),
        )
        started, before = time.monotonic(), cpu_seconds(pid)
        while (elapsed := time.monotonic() - started) < seconds:
            rig.step_in_real_time()
        share, count = 100 * (cpu_seconds(pid) - before) / elapsed, len(attitudes) - count
        arrived, stamped = np.array(links[first:]).T
    covered = (np.minimum(stamped[:-1], arrived[1:]) - arrived[:-1]).clip(0).sum()
    print(
        f"output_rate {rate:g}: {count / elapsed:.1f} attitudes a second, CPU {share:.1f}% of a "
        f"core, TF covers the present {covered / (arrived[-1] - arrived[0]):.2%} of the time",
        flush=True,
    )
    return share


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rate", type=float, default=100.0)
    parser.add_argument("--seconds", type=float, default=15.0)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--composed", action="store_true")
    given, costs = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        for _ in range(given.rounds):
            off, on = (
                measure(Path(name), rate, given.seconds, given.composed) for rate in (0, given.rate)
            )
            costs.append(on - off)
    print(f"{given.rate:g} Hz adds a median of {statistics.median(costs):.1f}% of a core")


if __name__ == "__main__":
    main()
