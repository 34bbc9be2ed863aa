"""Real nodes over real DDS. Ask for the `ros` fixture, and never assert on speed."""

import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import rclpy
from ament_index_python.packages import get_package_prefix
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor

from gyroless_ros.nodes.runtime.dds_profile import dds_environment
from helpers import ROOT
from helpers.waiting import TIMEOUT, wait_until

PREFIX = Path(get_package_prefix("gyroless_ros"))
PROBE_PROFILE = dict.fromkeys(dds_environment(), str(Path(__file__).with_name("probe_profile.xml")))


class Child:
    """A process in a group of its own, with both of its output streams in a file."""

    def __init__(self, command, log, environment):
        self.command, self._log = [str(word) for word in command], log
        with log.open("wb") as file:
            self.process = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
                cwd=log.parent,
                env=environment,
                start_new_session=True,
            )

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    @property
    def pids(self):
        """Of the latest process of each executable that a launch has started."""
        started = re.findall(r"\[(\w+)\] started with pid (\d+)", self.output)
        return {name: int(pid) for name, pid in started}

    def wait(self, timeout=TIMEOUT):
        return self.process.wait(timeout)

    def wait_for(self, text):
        wait_until(lambda: text in self.output)

    def signal(self, number=signal.SIGINT):
        """To the whole group, as a terminal sends Ctrl-C."""
        if self.process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, number)


class Ros:
    """A DDS domain of its own, the processes started in it, and a node to look at them with."""

    def __init__(self, folder, show_output=True, announce_often=False):
        """Benchmarks leave `announce_often` off, because announcements cost the nodes CPU."""
        self.folder, self._show_output = folder, show_output
        self._profile = PROBE_PROFILE if announce_often else {}
        self._claim = socket.socket(socket.AF_UNIX)
        self.domain = self._claim_domain()
        self.environment = {**os.environ, "ROS_DOMAIN_ID": str(self.domain)}
        self._children, self._probe, self._reports = [], None, None
        self._closing = threading.Event()

    def start(self, *command, **environment):
        log = self.folder / f"process{len(self._children)}.log"
        self._children.append(Child(command, log, {**self.environment, **environment}))
        return self._children[-1]

    def launch(self, file, host=(), **arguments):
        """An installed launch file. `host` is a command prefix, as `hosts.Link` gives."""
        launcher = sys.executable, ROOT / "scripts" / "launch", "gyroless_ros", file
        return self.start(*host, *launcher, *(f"{k}:={v}" for k, v in arguments.items()))

    def node(self, executable, host=(), **parameters):
        """One executable, as `ros2 run` starts it."""
        settings = [word for k, v in parameters.items() for word in ("-p", f"{k}:={v}")]
        program = PREFIX / "lib" / "gyroless_ros" / executable
        return self.start(*host, program, "--ros-args", *settings)

    def python(self, script, *arguments, **environment):
        """A script that can import the tests' helpers."""
        path = os.pathsep.join([str(ROOT / "test"), os.environ.get("PYTHONPATH", "")])
        return self.start(sys.executable, "-c", script, *arguments, PYTHONPATH=path, **environment)

    @property
    def probe(self):
        """An rclpy node of the test's own, which spins in the background."""
        if self._probe is None:
            context = rclpy.Context()
            with patch.dict(os.environ, self._profile):
                context.init(args=[], domain_id=self.domain)
                self._probe = rclpy.create_node("probe", context=context)
            self._executor = SingleThreadedExecutor(context=context)
            self._executor.add_node(self._probe)
            self._thread = threading.Thread(target=self._spin, daemon=True)
            self._thread.start()
        return self._probe

    def collect(self, message_type, topic, qos=100):
        """A list that grows by each message of a topic."""
        received = []
        self.probe.create_subscription(message_type, topic, lambda one: received.append(one), qos)
        return received

    def call(self, service_type, name, **fields):
        client = self.probe.create_client(service_type, name)
        wait_until(client.service_is_ready)
        future = client.call_async(service_type.Request(**fields))
        wait_until(future.done)
        return future.result()

    def status(self, node):
        """The latest DiagnosticStatus of a node, such as "/ekf"; None before the first."""
        if self._reports is None:
            self._reports = self.collect(DiagnosticArray, "/diagnostics")
        statuses = (status for report in self._reports[::-1] for status in report.status)
        return next((status for status in statuses if status.name == node), None)

    def says(self, node, text):
        """Whether the latest status of a node holds some text."""
        status = self.status(node)
        return status is not None and text in status.message

    def figure(self, node, key):
        """A value in the latest status of a node, or None."""
        status = self.status(node)
        return status and {value.key: value.value for value in status.values}.get(key)

    def close(self):
        for child in self._children:
            child.signal()  # a process that is killed leaves its shared memory behind
        for child in self._children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(10)
            child.signal(signal.SIGKILL)
            child.wait()
            if self._show_output:  # pytest shows it for a test that fails
                print("$", *child.command, f"\n{child.output}")
        if self._probe is not None:
            self._closing.set()
            self._thread.join()
            self._executor.shutdown()
            self._probe.destroy_node()
            self._probe.context.shutdown()
        self._claim.close()

    def _spin(self):
        while not self._closing.is_set():
            self._executor.spin_once(timeout_sec=0.05)

    def _claim_domain(self):
        for offset in range(100):
            domain = 1 + (time.monotonic_ns() // 1000 + offset) % 100
            with suppress(OSError):
                self._claim.bind(f"\0gyroless-test-domain-{domain}")
                return domain
        raise RuntimeError("every DDS domain is in use")
