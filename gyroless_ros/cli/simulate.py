"""Render a recording with accelerometer, gyro and ground truth, in EuRoC's layout.

scenes:
  room       15 s of looking round a furnished room (the default)
  pan        0.5°/s on a tripod for a minute
  spin       one full turn on the spot
  wave       waving by hand about every axis, for calibration
  walk       a minute with a phone through four small rooms, turning fast near the walls
  look       a minute with a phone in one of those rooms, panning fast with strong blur
  slow       a minute with a phone in one of those rooms, turning slowly and hardly accelerating
  corridors  five minutes of corridors, with no place seen twice
  circle     a ground robot that drives a circle from the first frame on
  robot      a ground robot in corridors, with long straights and stops
  home       a small robot with a low camera: laps, turns on the spot, a threshold and a ramp
  car        a car in streets at 10 Hz, with long straights and stops
  FOLDER     the true trajectory and real IMU of a EuRoC folder, in a rendered room

examples:
  gyroless simulate -o room
  gyroless simulate corridors --wing-angle 30 -o wing
  gyroless simulate home --wheels -o home
  gyroless simulate euroc/V1_02_medium -o rendered/V1_02_medium
"""

import argparse
import math
from dataclasses import fields, replace
from pathlib import Path

from gyroless_ros.cli.common import progress
from gyroless_ros.io.calibration import load_calibration
from gyroless_ros.io.output import place_outputs
from gyroless_ros.simulation import (
    SCENES,
    STYLES,
    Effects,
    Scene,
    Simulation,
    WheelErrors,
    flight,
    resized,
)

_EFFECTS = [effect.name for effect in fields(Effects)] + ["rolling_shutter"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scene", nargs="?", default="room", metavar="SCENE", help="a scene or a EuRoC folder")
    add("-o", "--output", type=Path, required=True, metavar="FOLDER", help="a new or empty folder")
    add(
        "--duration",
        type=float,
        metavar="SECONDS",
        help="the length of the recording (default: set by the scene)",
    )
    add("--rate", type=float, metavar="HZ", help="frames per second (default: set by the scene)")
    add("--width", type=int, metavar="PIXELS", help="render the same view at another size")
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="simulate the device of this calibration file, instead of the scene's device",
    )
    add("--style", choices=STYLES, help="how surfaces look; organic has no straight lines")
    add(
        "--wing-angle",
        type=float,
        metavar="DEGREES",
        help="rotate the middle third of the scene 'corridors' by this angle",
    )
    add(
        "--without",
        action="append",
        default=[],
        choices=_EFFECTS,
        metavar="EFFECT",
        help=f"switch off one of {', '.join(_EFFECTS)}; repeatable (exposure is motion blur)",
    )
    add("--wheels", action="store_true", help="add wheel odometry, with errors, to a ground scene")
    add("--slip", action="store_true", help="like --wheels, but the wheels slip now and then")
    add("--seed", type=int, default=0, help="another seed gives other rooms and other noise")
    add(
        "--format",
        choices=("jpg", "png"),
        default="jpg",
        help="the file format of the images (default: jpg)",
    )


def main(arguments: argparse.Namespace) -> None:
    simulation = Simulation(_scene(arguments))
    count = simulation.frame_count
    simulation.write(arguments.output, arguments.format, lambda each: progress(each, count))
    place_outputs()
    print(f"rendered {count} frames into {arguments.output}")


def _scene(arguments: argparse.Namespace) -> Scene:
    scene = SCENES.get(arguments.scene) or flight(arguments.scene)
    device = load_calibration(arguments.calibration) if arguments.calibration else scene.calibration
    if "rolling_shutter" in arguments.without:
        device = replace(device, readout_time=0.0)
    off = {name: getattr(Effects, name) for name in arguments.without if hasattr(Effects, name)}
    changes = {
        "calibration": device,
        "effects": replace(scene.effects, **off),
        "duration": arguments.duration,
        "frame_rate": arguments.rate,
        "style": arguments.style,
        "wing_angle": arguments.wing_angle and math.radians(arguments.wing_angle),
        "seed": arguments.seed,
    }
    scene = replace(scene, **{name: value for name, value in changes.items() if value is not None})
    if arguments.wheels or arguments.slip:
        scene = replace(scene, wheels=WheelErrors.drawn(scene.seed, arguments.slip))
    return scene if arguments.width is None else resized(scene, arguments.width)
