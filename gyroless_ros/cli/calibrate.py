"""Find the extrinsic calibration of the camera and the accelerometer, with no calibration target.

Use it when the mounting is completely unknown. If you know the mounting to within a few degrees,
you do not need this command: 'gyroless run' and the nodes refine it while they run.

Record 20 to 30 s in a textured room. Tilt, roll and turn the device by 30° or more each way, and
move it about. The output is a Kalibr camchain, with a plot of the fit beside it. If the motion does
not determine the calibration, the command writes nothing and says which motion is missing.

The camera's intrinsics come from the recording or from --calibration. If neither has them, they are
estimated. Any extrinsics in those sources are ignored. The accelerometer's gains and bias are
estimated too, starting from any values that you give.

example:
  gyroless calibrate waving.bag -o calibration.yaml
"""

import argparse
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import cv2

from gyroless_ros.calibrate import Refusal, calibrate
from gyroless_ros.cli import common
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import Frame
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.screening import has_gyro


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT.yaml", help="the file to write"
    )
    common.add_recording_arguments(parser)
    parser.add_argument(
        "--use-gyro",
        action="store_true",
        help="use the recording's gyro too, and report the initial attitude and velocity",
    )
    parser.add_argument(
        "--estimate-intrinsics",
        action="store_true",
        help="estimate the lens even if the recording has intrinsics",
    )
    parser.add_argument("--no-plot", action="store_true", help="do not write OUT.png")


def main(arguments: argparse.Namespace) -> None:
    cv2.setNumThreads(1)
    output, plot = arguments.output, _plot_path(arguments)
    recording = common.recording_from(arguments)
    steps = _Steps()

    def watch(frames: Iterator[Frame]) -> Iterator[Frame]:
        steps.announce(f"tracking {recording.frame_count} frames")
        steps.end_line()
        return common.progress(frames, recording.frame_count)

    with common.terminate_as_interrupt():
        try:
            outcome = calibrate(
                recording, arguments.use_gyro, arguments.estimate_intrinsics, watch, steps.announce
            )
        finally:
            steps.end_line()
        common.log_counts(recording.problems)
        if isinstance(outcome, Refusal):
            raise GyrolessError(
                f"cannot calibrate: {outcome.message}{_other_ways(recording, arguments, outcome)}"
            )
        outcome.save(output)
        print(*outcome.summary(), sep="\n")
        if not arguments.no_plot:
            outcome.plot(plot)
    print(f"wrote {output}" + f" and {plot}" * (not arguments.no_plot), file=sys.stderr)


def _other_ways(recording: Recording, arguments: argparse.Namespace, refusal: Refusal) -> str:
    if arguments.use_gyro or {"tilt", "roll", "shake", "speed"}.isdisjoint(refusal.missing):
        return ""
    with suppress(GyrolessError):  # an unreadable gyro is of no help
        if has_gyro(recording):
            return (
                ". Or add --use-gyro: this recording has a gyro, and calibrating with a gyro "
                "needs far less motion"
            )
    return ". Or give 'gyroless run' a rough calibration, which it refines by itself"


def _plot_path(arguments: argparse.Namespace) -> Path:
    """Returns the plot's path.

    It also checks the output, so that a bad path fails before the work starts.
    """
    output: Path = arguments.output
    if output.is_dir() or output.suffix.lower() == ".png":
        raise GyrolessError(f"cannot write a calibration to {output}; name a .yaml file")
    inputs = arguments.recording, arguments.calibration, arguments.accelerometer_calibration
    if output.resolve() in [path.resolve() for path in inputs if path]:
        raise GyrolessError(f"{output} is also an input; choose another output")
    return output.with_suffix(".png")


class _Steps:
    """A line on standard error for each step, and a dot for each of its iterations."""

    def __init__(self) -> None:
        self._step: str | None = None

    def announce(self, step: str) -> None:
        if step != self._step:
            self.end_line()
        print("." if step == self._step else f"{step} ", end="", file=sys.stderr, flush=True)
        self._step = step

    def end_line(self) -> None:
        if self._step is not None:
            print(file=sys.stderr)
        self._step = None
