"""Arguments and terminal output that several commands share."""

import argparse
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.calibration import IMAGE_TYPES
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.parameters import TYPE_NAMES, Parameters
from gyroless_ros.io.output import place_outputs
from gyroless_ros.io.recording import Recording, open_recording
from gyroless_ros.io.signals import terminate_as_interrupt as terminate_as_interrupt

Item = TypeVar("Item")

_TRUTHS = {"true": True, "false": False, "1": True, "0": False}


def add_recording_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help="a EuRoC or TUM RGB-D folder, a ROS 1 or ROS 2 bag, or a video",
    )
    parser.add_argument(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="a calibration file from Kalibr, EuRoC, ROS, OpenCV, VINS, ORB-SLAM3, Basalt or "
        "COLMAP, or 'phone' for a typical phone's main back camera (default: the recording's)",
    )
    parser.add_argument(
        "--accelerometer-calibration",
        type=Path,
        metavar="FILE",
        help="a file with the accelerometer's gains and bias, from 'gyroless accelerometer', "
        "Kalibr, OpenVINS or Basalt (default: the values in the calibration)",
    )
    parser.add_argument(
        "--camera-topic", metavar="TOPIC", help="the image topic to use, if a bag has several"
    )
    parser.add_argument(
        "--imu-topic", metavar="TOPIC", help="the IMU topic to use, if a bag has several"
    )
    parser.add_argument(
        "--image-type",
        choices=IMAGE_TYPES,
        default="auto",
        help="whether the images are undistorted already (default: decided by the name of their "
        "topic)",
    )


def add_wheel_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--wheel-topic",
        metavar="TOPIC",
        help="the bag's topic of wheel odometry; only its twist is used",
    )
    add("--no-wheels", action="store_true", help="leave out the recording's wheel odometry")


def add_mask_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mask",
        type=Path,
        metavar="FILE.png",
        help="an image that is black where the view is blocked",
    )


def recording_from(arguments: argparse.Namespace) -> Recording:
    return open_recording(
        arguments.recording,
        arguments.calibration and str(arguments.calibration),
        arguments.camera_topic,
        arguments.imu_topic,
        arguments.image_type,
        arguments.accelerometer_calibration,
        getattr(arguments, "wheel_topic", None),
        not getattr(arguments, "no_wheels", False),
    )


def parse_parameters(settings: list[str]) -> Parameters:
    """Builds `Parameters` from strings such as `max_features=200`."""
    kinds: dict[str, Any] = {declared.name: declared.type for declared in fields(Parameters)}
    values = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition("="))
        if name not in kinds:
            near = get_close_matches(name, kinds, n=1)
            hint = f"did you mean '{near[0]}'?" if near else f"use {', '.join(kinds)}"
            raise GyrolessError(f"there is no parameter '{name}'; {hint}")
        try:
            values[name] = _TRUTHS[text.lower()] if kinds[name] is bool else kinds[name](text)
        except (KeyError, ValueError):
            kind = TYPE_NAMES[kinds[name]]
            raise GyrolessError(f"'{setting}' is not valid; write {name}= and {kind}") from None
    return Parameters(**values)


def check_outputs(inputs: Iterable[Path | None], outputs: Iterable[Path | None]) -> None:
    """Refuses outputs that would overwrite an input, each other or a folder."""
    taken = [os.path.realpath(path) for path in inputs if path]
    for output in filter(None, outputs):
        if output.is_dir():
            raise GyrolessError(f"{output} is a folder; give the name of a file to write")
        if os.path.realpath(output) in taken:
            raise GyrolessError(f"{output} is named twice; choose another output")
        taken.append(os.path.realpath(output))


def progress(items: Iterable[Item], total: int | None, unit: str = "frame") -> Iterator[Item]:
    """Shows a bar while standard error is a terminal."""
    if not sys.stderr.isatty():
        yield from items
        return
    with _bar(iterable=items, total=total, unit=unit) as bar:
        yield from bar


@contextmanager
def progress_of_steps() -> Iterator[Callable[[str, int, int | None], None]]:
    """Yields a callback that shows one progress bar for each step.

    The callback takes the step's name, the amount done, and the total.
    """
    current: tuple[str, int | None] | None = None
    bar: Any = None

    def show(step: str, done: int, total: int | None) -> None:
        nonlocal current, bar
        if (step, total) != current or done < bar.n:
            stack.close()
            layout = None if total else "{desc}: {n} [{elapsed}]"
            options = {"desc": step, "total": total, "unit": "", "bar_format": layout}
            current, bar = (step, total), stack.enter_context(_bar(**options, initial=done))
        bar.update(done - bar.n)

    with ExitStack() as stack:
        yield show if sys.stderr.isatty() else lambda step, done, total: None


@contextmanager
def _bar(**options: Any) -> Iterator[Any]:
    from tqdm import tqdm

    class AboveTheBar(logging.Handler):  # tqdm's own handler needs a newer tqdm than Humble has
        def emit(self, record: logging.LogRecord) -> None:
            tqdm.write(self.format(record), file=sys.stderr)

    fallback, logging.lastResort = logging.lastResort, AboveTheBar(logging.WARNING)
    try:
        with tqdm(**options, leave=False) as bar:
            yield bar
    finally:
        logging.lastResort = fallback


def log_counts(*tallies: Problems) -> None:
    """Logs how often each problem occurred. Its message was logged at its first occurrence."""
    counts = [f"{kind}: {count}" for tally in tallies for kind, count in tally.counts.items()]
    if counts:
        logging.getLogger(__name__).warning("problem counts: %s", "; ".join(counts))


def counted(count: int, one: str, several: str = "") -> str:
    return f"{count} {one if count == 1 else several or one + 's'}"


def announce(message: str) -> None:
    """Moves the command's outputs to their final paths, and then prints `message`."""
    place_outputs()
    print(message, file=sys.stderr)
