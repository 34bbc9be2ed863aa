"""Check the rates, gaps, units, clock offset, texture and calibration of a recording.

The command says what to fix. It also runs the estimator over the recording, and reports each fault
that it finds. The exit status is 1 if `gyroless run` would refuse the recording. Warnings leave it
at 0.

example:
  gyroless check my_bag --calibration camchain-imucam.yaml
"""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager

import cv2

from gyroless_ros.cli import common
from gyroless_ros.evaluation.inspection import inspect
from gyroless_ros.io.mask import read_mask

_ORDER = ("recording", "camera", "accelerometer", "units", "clock offset", "wheels", "texture")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_recording_arguments(parser)
    common.add_mask_argument(parser)
    common.add_wheel_arguments(parser)


def main(arguments: argparse.Namespace) -> int:
    cv2.setNumThreads(1)
    with _calibration_warnings() as warnings:
        recording = common.recording_from(arguments)
        report = inspect(
            recording,
            lambda frames: common.progress(frames, recording.frame_count),
            read_mask(arguments.mask),
        )
    report.warnings[:0] = dict.fromkeys(warnings)
    for topic in dict.fromkeys([*_ORDER, *report.facts]):
        if topic in report.facts:
            print(f"{topic:<15}{report.facts[topic]}")
    print()
    for severity, messages in (("error", report.errors), ("warning", report.warnings)):
        for message in messages:
            print(f"{severity}: {message}")
    if not report.errors and not report.warnings:
        print("Nothing to fix.")
    return 1 if report.errors else 0


@contextmanager
def _calibration_warnings() -> Iterator[list[str]]:
    """Collects the warnings that reading a calibration file logs, for the report."""
    warnings: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            warnings.append(record.getMessage())

    logger, collector = logging.getLogger("gyroless_ros.io.calibration"), Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield warnings
    finally:
        logger.removeHandler(collector)
