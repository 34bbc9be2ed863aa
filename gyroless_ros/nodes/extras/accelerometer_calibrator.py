"""Runs the six-position calibration on a live topic: prompts for each face, saves, and exits."""

from collections.abc import Iterator
from pathlib import Path

from sensor_msgs.msg import Imu

from gyroless_ros.calibrate.rests import FACES, TILTED, RestFinder
from gyroless_ros.calibrate.six_position import fit_rests, instruction
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.messages import sample_from
from gyroless_ros.io.calibration.learnt_file import check_is_new
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import InputSettings, SixPositionSettings
from gyroless_ros.nodes.topics.accelerometer import SAMPLE_DEPTH
from gyroless_ros.nodes.topics.messages import ACCELEROMETER_TOPIC
from gyroless_ros.nodes.topics.sensors import Sensor


class AccelerometerCalibratorNode(BaseNode):
    def __init__(self, process: Process) -> None:
        super().__init__("accelerometer_calibrator", process)
        named = self.declare(SixPositionSettings).accelerometer_file
        self._output = Path(named).expanduser().absolute()
        check_is_new(self._output)
        self._finder = RestFinder(self.problems)
        self._progress, self._refusal = "", ""
        Sensor(
            self,
            Imu,
            ACCELEROMETER_TOPIC,
            self._receive,
            depth=SAMPLE_DEPTH,
            reliability=self.declare(InputSettings).reliability,
            batched=True,
            remedy="start the accelerometer, and set imu:= to its topic",
        )

    def tick(self) -> None:
        super().tick()
        if self.process.stopping:
            return
        if not (missing := self._finder.missing):
            self._finish()
        elif (progress := self._describe(missing)) != self._progress:
            self._progress = progress
            print(progress, flush=True)

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if fault := self._finder.fault:
            yield Fault("accelerometer", fault)
        if self._refusal:
            yield Fault(self._refusal, self._refusal, is_error=False)

    def figures(self) -> dict[str, object]:
        missing = self._finder.missing
        return {"faces": len(FACES) - len(missing), "next": missing[0] if missing else "none"}

    def _receive(self, message: Imu) -> None:
        """Replaces a zero stamp by the node's clock, since finding rests needs only rough times."""
        sample = sample_from(message)
        stamp_ns = sample.stamp_ns or self.get_clock().now().nanoseconds
        self._finder.add(sample._replace(stamp_ns=stamp_ns))

    def _describe(self, missing: list[str]) -> str:
        done = [face for face in FACES if face not in missing]
        tilted = sum(rest.face == TILTED for rest in self._finder.rests)
        return (
            f"{len(done)} of {len(FACES)} faces done"
            + f" ({' '.join(done)})" * bool(done)
            + f", and {tilted} at rest too tilted for a face" * bool(tilted)
            + f". Next, {instruction(missing[0])}"
        )

    def _finish(self) -> None:
        try:
            result = fit_rests(self._finder.rests)
        except GyrolessError as error:
            self._refusal = f"starting again, because {error}"
            self._finder, self._progress = RestFinder(self.problems), ""
            self.report_health()
            return
        print(*result.summary(), sep="\n", flush=True)
        try:
            check_is_new(self._output)
            result.save(self._output)
        except GyrolessError as error:
            self.process.stop(error)
        else:
            print(f"wrote {self._output}; give it as accelerometer_calibration:=", flush=True)
            self.process.stop()


def main() -> int:
    return run(AccelerometerCalibratorNode)
