"""The `gyroless` command. Each subcommand is a module with `add_arguments` and `main`."""

import argparse
import gc
import importlib
import os
import sys
from contextlib import suppress
from types import ModuleType

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.io.signals import terminate_as_interrupt

COMMANDS = {
    "run": "estimate the attitude at every image of a recording",
    "refine": "optimise the path and points of a whole recording, for COLMAP and other 3D tools",
    "evaluate": "score estimates against ground truth, and plot them",
    "check": "report what is wrong with a recording, and how to fix it",
    "calibrate": "find the camera-accelerometer calibration from a short recording",
    "accelerometer": "find the accelerometer's gains and bias by laying it on its six faces",
    "convert": "write a recording as a ROS 2 bag",
    "simulate": "render a recording with accelerometer and ground truth",
    "benchmark": "run every method over every recording, and tabulate the results",
    "vanishing": "find the three vanishing directions in each photograph",
    "marg": "estimate the attitude from a log of gyro, accelerometer and magnetometer",
    "quadrotor": "estimate a quadrotor's attitude and velocity from a log of IMU and motor speeds",
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from gyroless_ros import __version__
        from gyroless_ros.kernels import IN_USE

        print(f"gyroless {__version__}\nkernels: {IN_USE}")
        parser.exit()


def main(argv: list[str] | None = None) -> int:
    # The matrices are small: more BLAS threads only spin. This must precede NumPy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(
        prog="gyroless",
        description="Attitude and odometry from one camera and an accelerometer, with no gyro.",
        epilog="'gyroless COMMAND --help' describes each command.",
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, help="show the version and the kernels in use"
    )
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if argv[:1] == [name]:  # importing only the chosen command keeps start-up short
            command = _import_for_good(f"{__name__}.{name}")
            subparser.description = command.__doc__
            subparser.set_defaults(main=command.main)
            command.add_arguments(subparser)
    arguments = parser.parse_args(argv)
    return _run(arguments)


def _run(arguments: argparse.Namespace) -> int:
    from gyroless_ros.io.output import together  # it loads NumPy, whose threads `main` sets first

    try:
        with terminate_as_interrupt(), together():
            status = arguments.main(arguments) or 0
            print(end="", flush=True)
        return status
    except GyrolessError as error:
        print(f"gyroless: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        return _report_system_error(error)


def _report_system_error(error: OSError) -> int:
    """Prints an `OSError`.

    File errors are reported elsewhere, so this is usually a standard output that is full or closed.
    """
    try:
        print(end="", flush=True)
    except OSError:  # Python would try again as it exits, and print a traceback
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if not isinstance(error, BrokenPipeError):  # as after `| head`, which needs no message
        with suppress(OSError):
            where = error.filename or "cannot print the result"
            print(f"gyroless: {where}: {error.strerror or error}", file=sys.stderr)
    return 1


def _import_for_good(name: str) -> ModuleType:
    """Imports a module with the garbage collector paused.

    The objects that an import creates are permanent, so they are frozen and never scanned.
    """
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
