"""Latency, lost frames, CPU and bandwidth of the live graph, fed in real time like a robot's.

    scripts/isolate scripts/run python benchmarks/live.py [RECORDING] [OPTION...]

Latency runs from just before an image is published until its `imu/data` has arrived. CPU is that
of the nodes' processes, all threads included, while someone listens to `imu/data`, /tf and
/diagnostics. With no recording, a room is rendered. Use a quiet machine. To run against the
release 40b8f24, install `transforms3d`, which it imports.
"""

import argparse
import json
import os
import signal
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

import cv2
import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from earlier import overlay
from helpers.dds import Ros
from helpers.hosts import two_hosts
from helpers.rig import OUTPUTS, Rig, rotation_of, watch
from helpers.waiting import wait_until
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Imu, PointCloud2
from tf2_msgs.msg import TFMessage

from gyroless_ros import Frame, methods, open_recording, save_calibration
from gyroless_ros.core.inputs.ordering import interleave
from gyroless_ros.evaluation import metrics
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.trajectory import Trajectory
from gyroless_ros.nodes.runtime.cdr import read_imu
from gyroless_ros.nodes.runtime.channels import ATTITUDE
from gyroless_ros.nodes.runtime.dds_profile import dds_environment
from gyroless_ros.nodes.runtime.wire import decode
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.driver import Driver
from gyroless_ros.simulation import SCENES, Simulation

SETTLING_SECONDS = 4
CONNECTED = "connected to the graph"
LAYOUTS = ("processes", "composed", "hosts", "restart")


def cpu_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) * 1e-9


def drive(path: Path, pids: dict[str, int], imu_delay: float, score_path: bool) -> None:
    """Play a recording into the graph of this DDS domain, and print what was measured."""
    recording, ros = open_recording(path), Ros(Path.cwd())
    ros.domain = int(os.environ["ROS_DOMAIN_ID"])
    driver, sent, answered, attitudes, estimates = Driver(ros.probe), {}, {}, [], []

    def receive(data: bytes) -> None:
        answered[read_imu(data)[0].stamp_ns] = time.monotonic()
        attitudes.append(data)

    ros.probe.create_subscription(Imu, "imu/data", receive, 100, raw=True)
    for kind, topic in ((TFMessage, "/tf"), (DiagnosticArray, "/diagnostics")):
        ros.probe.create_subscription(kind, topic, lambda _: None, 100, raw=True)
    if score_path:  # the graph would not otherwise serialise this topic
        topic = ATTITUDE.topic
        ros.probe.create_subscription(
            PointCloud2, topic, lambda one: estimates.append(one), 100, raw=True
        )
    schedule = []
    for item in interleave(recording.frames(), recording.imu_samples()):
        if is_frame := isinstance(item, Frame):
            message = messages.image_message(item.stamp_ns, messages.CAMERA_FRAME, item.image)
        else:
            message = messages.sample_message(item, messages.IMU_FRAME)
        due_ns = item.stamp_ns + (0 if is_frame else round(imu_delay * 1e9))
        schedule.append((due_ns, is_frame, serialize_message(message)))
    schedule.sort(key=lambda event: event[0])
    wait_until(lambda: driver.is_heard and ros.probe.count_publishers("imu/data"))
    print(CONNECTED, flush=True)
    time.sleep(SETTLING_SECONDS)

    start, before = time.monotonic(), {name: cpu_seconds(pid) for name, pid in pids.items()}
    for stamp_ns, is_frame, data in schedule:
        time.sleep(max(0, start + (stamp_ns - schedule[0][0]) * 1e-9 - time.monotonic()))
        if is_frame:
            sent[stamp_ns] = time.monotonic()
        (driver.images if is_frame else driver.samples).publish(data)
    seconds = time.monotonic() - start
    cpu = {name: 100 * (cpu_seconds(pid) - before[name]) / seconds for name, pid in pids.items()}
    time.sleep(1)
    latencies = [1e3 * (answered[stamp] - sent[stamp]) for stamp in sent if stamp in answered]
    ros.close()
    found = {"frames": len(sent), "latencies": latencies, "cpu": cpu, "seconds": seconds}
    if score_path:
        found |= path_errors(estimates, recording)
    print(json.dumps({"error": error_of(attitudes, recording)} | found))


def path_errors(estimates: list[bytes], recording: Recording) -> dict:
    """The RMSE of the attitude and of the position, for the body that the ground truth follows."""
    truth = recording.ground_truth()
    found = [decode(data, ATTITUDE.kind).value for data in estimates]
    poses = [one.pose_of(truth.frame or "imu") for one in found]
    rotations = np.array([rotation for rotation, _ in poses])
    positions = np.array([np.zeros(3) if place is None else place for _, place in poses])
    stamps = np.array([one.stamp_ns for one in found])
    comparison = metrics.compare(Trajectory(stamps, rotations, positions), truth)
    degrees, metres = comparison.score().total, comparison.odometry()["ate"]
    return {"degrees": degrees, "metres": metres, "error": f"{degrees:.2f}°, {metres:.3f} m"}


def error_of(attitudes: list[bytes], recording: Recording) -> str:
    truth = recording.ground_truth()
    if truth is None or truth.frame == "camera":
        return "not scored"
    found = [deserialize_message(data, Imu) for data in attitudes]
    stamps = np.array([messages.stamp_of(one) for one in found])
    rotations = np.array([rotation_of(one.orientation) for one in found])
    estimate = Trajectory(stamps, rotations, np.zeros((len(found), 3)))
    return f"{metrics.score(estimate, truth).total:.2f}°"


def measure(
    ros: Ros, name: str, feed: list, launches: list, host: list[str], on_start=lambda pids: None
) -> dict:
    """`on_start` gets the nodes' process ids once they have started, before the first frame."""
    wait_until(lambda: all(launch.pids for launch in launches))
    time.sleep(1)
    pids = {node: pid for launch in launches for node, pid in launch.pids.items()}
    command = sys.executable, Path(__file__).resolve(), *feed, "--drive", json.dumps(pids)
    child = ros.start(*host, *command, **dds_environment())
    wait_until(lambda: CONNECTED in child.output or child.process.poll() is not None, period=0.1)
    on_start(pids.values())
    if child.wait(None):
        sys.exit(child.output)
    found = json.loads(child.output.splitlines()[-1])
    median, p95, worst = np.percentile(found["latencies"], [50, 95, 100])
    shares = ", ".join(f"{node} {share:.1f}" for node, share in found["cpu"].items())
    print(
        f"{name}: lost {found['frames'] - len(found['latencies'])} of {found['frames']} frames; "
        f"latency median {median:.1f}, p95 {p95:.1f}, worst {worst:.0f} ms; "
        f"CPU {sum(found['cpu'].values()):.1f}% of a core ({shares}); "
        f"RMSE {found['error']}",
        flush=True,
    )
    return found


def compare(
    folder: Path, layout: str, feed: list, settings: dict, earlier: list[str] | None, rounds: int
) -> None:
    def cpu(name: str, prefix: list[str]) -> float:
        with closing(Ros(folder, show_output=False)) as ros:
            composed = layout == "composed"
            launch = ros.launch("attitude.launch.xml", prefix, composed=composed, **settings)
            return sum(measure(ros, name, feed, [launch], [])["cpu"].values())

    ratios = []
    for _ in range(rounds):
        ours = cpu(layout, [])
        ratios += [ours / cpu(f"{layout}, earlier", earlier)] if earlier else []
    if ratios:
        print(f"{layout}: median ratio of CPU {np.median(ratios):.2f}")


def measure_two_hosts(ros: Ros, feed: list, settings: dict) -> None:
    with two_hosts(loss_percent=1) as link:
        robot, base = link.hosts
        launches = [
            ros.launch("attitude.launch.xml", robot, estimator=False, **settings),
            ros.launch("attitude.launch.xml", base, tracker=False, composed=True, **settings),
        ]
        seconds = measure(ros, "two hosts, 1% loss", feed, launches, robot)["seconds"]
        up, down = (8e-6 * link.bytes_sent(host) / seconds for host in (0, 1))
        print(f"  {up:.1f} Mbit/s from the camera's host, {down:.1f} Mbit/s to it")


def measure_restarts(ros: Ros, method: str) -> None:
    def publishers(topic: str) -> set[bytes]:
        return {bytes(one.endpoint_gid) for one in ros.probe.get_publishers_info_by_topic(topic)}

    rig, packets = Rig(ros), watch(ros)
    settings = {"calibration": rig.calibration_file, "method": method}
    launch = ros.launch("attitude.launch.xml", respawn=True, **settings)
    rig.track(40)
    for name, victim in launch.pids.items():
        known = publishers(f"/{OUTPUTS[name].topic}")
        os.kill(victim, signal.SIGKILL)
        rig.play_until(lambda: launch.pids[name] != victim)  # noqa: B023
        started, topic = time.monotonic(), f"/{OUTPUTS[name].topic}"
        rig.play_until(lambda: publishers(topic) - known)  # noqa: B023
        discovered, count = time.monotonic(), len(packets[name])
        rig.play_until(lambda: len(packets[name]) > count)  # noqa: B023
        rig.track(1)
        print(
            f"restart of {name}: discovered after {discovered - started:.1f} s, "
            f"attitude {time.monotonic() - discovered:.1f} s later"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recording", nargs="?", type=Path)
    parser.add_argument("--method", default="full")
    parser.add_argument("--imu-delay", type=float, default=0.0, help="seconds, with true stamps")
    parser.add_argument("--only", nargs="+", choices=LAYOUTS, default=LAYOUTS)
    parser.add_argument("--against", metavar="COMMIT", help="an earlier one, in turns with this")
    parser.add_argument("--rounds", type=int, default=1, help="of those turns")
    parser.add_argument("--drive", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--score-path", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    cv2.setNumThreads(1)
    if options.drive:
        drive(options.recording, options.drive, options.imu_delay, options.score_path)
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = (options.recording or folder / "room").resolve()
        if options.recording is None:
            Simulation(SCENES["room"]).write(path)
        recording = open_recording(path)
        estimator = methods.create(recording.calibration, options.method)
        count = sum(1 for _ in methods.follow(recording, estimator))
        print(
            f"stages offline: {1e3 * sum(estimator.stage_seconds.values()) / count:.1f} ms a frame"
        )
        settings = {"calibration": folder / "device.yaml", "method": options.method}
        save_calibration(settings["calibration"], recording.calibration)
        feed = [path, "--imu-delay", options.imu_delay]
        earlier = overlay(options.against, folder) if options.against else None
        for layout in options.only:
            if layout in ("processes", "composed"):
                compare(folder, layout, feed, settings, earlier, options.rounds)
                continue
            with closing(Ros(folder, show_output=False)) as ros:
                if layout == "hosts":
                    measure_two_hosts(ros, feed, settings)
                else:
                    measure_restarts(ros, options.method)


if __name__ == "__main__":
    main()
