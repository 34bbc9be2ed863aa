"""Calibrates from live topics: says which motion is missing, saves a good result, and exits."""

from collections.abc import Iterator
from pathlib import Path

from sensor_msgs.msg import Imu

from gyroless_ros.calibrate import BackgroundSolver, Calibrator, Refusal, Result
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.messages import sample_from
from gyroless_ros.core.values import Frame
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import ImageView
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import CalibratorSettings, InputSettings
from gyroless_ros.nodes.topics.accelerometer import SAMPLE_DEPTH
from gyroless_ros.nodes.topics.camera import CameraInput, calibration_file
from gyroless_ros.nodes.topics.messages import ACCELEROMETER_TOPIC, IMAGE_TOPIC
from gyroless_ros.nodes.topics.mounting import accelerometer_file
from gyroless_ros.nodes.topics.sensors import Sensor

_FIRST_TRY = 8.0  # seconds of input
_INSTRUCTION = "tilt, roll and turn the device by 30° or more each way, and move it about"


class CalibratorNode(BaseNode):
    def __init__(self, process: Process) -> None:
        super().__init__("calibrator", process)
        inputs, self._settings = self.declare(InputSettings), self.declare(CalibratorSettings)
        self._output = Path(self._settings.save_to).expanduser().absolute()
        if self._output.is_dir() or self._output.suffix.lower() == ".png":
            raise GyrolessError(f"cannot write a calibration to {self._output}; name a .yaml file")
        self._advice = Fault("instruction", _INSTRUCTION, is_error=False)
        self._camera = CameraInput(self, inputs, self._add_image, needs_intrinsics=False)
        self._intrinsics = self._camera.camera
        known = calibration_file(inputs, self.resolve_topic_name(IMAGE_TOPIC))
        self._accelerometer = accelerometer_file(inputs) or known.accelerometer
        self._restart()
        self._imu = Sensor(
            self,
            Imu,
            ACCELEROMETER_TOPIC,
            lambda message: self._calibrator.add_sample(sample_from(message)),
            depth=SAMPLE_DEPTH,
            reliability=inputs.reliability,
            batched=True,
            remedy="start the accelerometer, and set imu:= to its topic",
        )
        self._solver = BackgroundSolver()

    def tick(self) -> None:
        super().tick()
        if self._calibrator.seconds < _FIRST_TRY or self.process.stopping:
            return
        outcome = self._solver.poll(self._calibrator)
        if isinstance(outcome, Refusal):
            kind = " ".join(outcome.missing) or outcome.cause  # the log repeats only new advice
            self._advice = Fault(kind, f"not yet: {outcome.message}", is_error=False)
        elif outcome is not None:
            self._save(outcome)

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield self._advice

    def figures(self) -> dict[str, object]:
        lens = "estimated" if self._intrinsics is None else "given"
        return {"seconds": round(self._calibrator.seconds, 1), "intrinsics": lens}

    def close(self) -> None:
        self._solver.close()

    def _add_image(self, image: ImageView) -> None:
        self._camera.poll()
        if self._camera.camera != self._intrinsics:
            self._intrinsics = self._camera.camera
            self._restart()
        self._imu.drain()
        try:
            grey = self._camera.decode(image)  # `frame` would wait for intrinsics
            self._calibrator.add_frame(Frame(image.stamp_ns, grey))
        except GyrolessError as error:
            self.problems.report("frames unusable", f"skipping frames: {error}")

    def _restart(self) -> None:
        use_gyro, readout_time = self._settings.use_gyro, self._camera.readout_time
        self._calibrator = Calibrator(
            self._intrinsics, None, use_gyro, readout_time, self.problems, self._accelerometer
        )

    def _save(self, result: Result) -> None:
        plot = self._output.with_suffix(".png")
        print(*result.summary(), sep="\n", flush=True)
        try:
            result.save(self._output)
            result.plot(plot)
        except GyrolessError as error:
            self.process.stop(error)
        else:
            print(f"wrote {self._output} and {plot}", flush=True)
            self.process.stop()


def main() -> int:
    return run(CalibratorNode)
