"""The nodes' public interface as lines of text, read from the running nodes."""

from contextlib import suppress
from dataclasses import fields

from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy._rclpy_pybind11 import NodeNameNonExistentError
from rclpy.parameter import parameter_value_to_python

from gyroless_ros import Parameters
from helpers.dds import PREFIX
from helpers.waiting import wait_until

_NO_NODES = {"gyroless", "start_rviz"}
_TUNING = {field.name for field in fields(Parameters)}
# Which stage reads which other's topic is otherwise the design's own affair.
_DOCUMENTED_INPUTS = ("/gyroless/calibration", "/quadrotor/gyroless/tracks")
_OF_EVERY_ROS_NODE = ("/rosout", "/parameter_events", "start_type_description_service")


class Graph:
    """Every executable at once, each in a namespace of its own name."""

    def __init__(self, ros, recording):
        self._ros, self._parameters = ros, {}
        self._given = {
            "phone": {"host": "127.0.0.1", "port": 0},
            "player": {"recording": recording},
            "web_view": {"web_port": 0},
        }
        folder = PREFIX / "lib" / "gyroless_ros"
        self.executables = sorted({path.name for path in folder.iterdir()} - _NO_NODES)
        for name in self.executables:
            given = self._given.get(name, {}).items()
            settings = [word for key, value in given for word in ("-p", f"{key}:={value}")]
            command = folder / name, "--ros-args", "-r", f"__ns:=/{name}", *settings
            ros.start(*command, ROS_HOME=str(ros.folder / "ros_home"))
        wait_until(lambda: {space for _, space in self._nodes()} >= set(self.executables))

    def lines(self):
        """As far as the graph has been discovered."""
        for node, executable in self._nodes():
            start = executable if node == executable else f"{executable} node {node}"
            with suppress(NodeNameNonExistentError):
                for line in (*self._endpoints(node, executable), *self._settings(node, executable)):
                    yield f"{start} {line}"

    def _nodes(self):
        found = self._ros.probe.get_node_names_and_namespaces()
        return sorted((node, space[1:]) for node, space in found if space[1:] in self.executables)

    def _endpoints(self, node, executable):
        probe, space = self._ros.probe, f"/{executable}"
        for verb, find in (
            ("publishes", probe.get_publisher_names_and_types_by_node),
            ("reads", probe.get_subscriber_names_and_types_by_node),
            ("serves", probe.get_service_names_and_types_by_node),
        ):
            for name, (kind, *_) in find(node, space):
                if name in _OF_EVERY_ROS_NODE or kind.startswith(("rcl_", "type_description")):
                    continue
                line = f"{verb} {name.removeprefix(space + '/')} as {kind}"
                if verb == "publishes":
                    yield from (f"{line}, {qos}" for qos in self._offers(name, node, space))
                elif not kind.endswith("PointCloud2") or name.endswith(_DOCUMENTED_INPUTS):
                    yield line

    def _offers(self, topic, node, space):
        for one in self._ros.probe.get_publishers_info_by_topic(topic):
            if (one.node_name, one.node_namespace) == (node, space):
                qos = one.qos_profile
                yield f"{qos.reliability.short_key}, {qos.durability.short_key}"

    def _settings(self, node, executable):
        path = f"/{executable}/{node}"
        if path not in self._parameters:
            names = self._ros.call(ListParameters, f"{path}/list_parameters").result.names
            values = self._ros.call(GetParameters, f"{path}/get_parameters", names=names).values
            values = map(parameter_value_to_python, values)
            self._parameters[path] = dict(zip(names, values, strict=True))
        for name, value in self._parameters[path].items():
            if name in _TUNING or name in self._given.get(executable, {}):
                yield f"has the parameter {name}"
            elif name not in _OF_EVERY_ROS_NODE:
                yield f"has the parameter {name}, default {value!r}"
