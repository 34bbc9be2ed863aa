"""The public interface as lines of text, each of which is one promise.

`scripts/pin_release` saves the lines of a release. Later code may add lines, and loses none.
"""

import argparse
import dataclasses
import enum
import inspect
import pkgutil
import re
from xml.etree import ElementTree

import gyroless_ros
from gyroless_ros import cli
from gyroless_ros.methods import METHODS
from gyroless_ros.simulation import SCENES, STYLES, Simulation
from helpers import ROOT

PUBLIC = {
    "gyroless_ros": (
        "open_recording track Pipeline Pipeline.step Pipeline.step_many Pipeline.reset "
        "learnt_calibration AccelerometerIntrinsics AccelerometerIntrinsics.corrected "
        "load_calibration save_calibration Parameters Frame ImuSample Calibration Camera Mounting "
        "Attitude Attitude.quaternion Attitude.is_scale_known Status GyrolessError "
        "WheelSample BasePose Map Localisation load_map save_map Attitude.in_map "
        "Pipeline.current_map Pipeline.corrected_path Pipeline.hint "
        "Stream Stream.add_frame Stream.add_sample Stream.add_wheels Stream.pose_at Stream.latest "
        "Stream.problems Stream.wait Stream.flush Stream.close Stream.reset Stream.current_map "
        "Stream.corrected_path Stream.hint"
    ),
    "gyroless_ros.methods": "track follow",
    "gyroless_ros.calibrate": (
        "calibrate solve Calibrator Calibrator.add_frame Calibrator.add_sample Calibrator.evidence "
        "Calibrator.solve BackgroundSolver BackgroundSolver.poll BackgroundSolver.close Result "
        "Result.summary Result.save Result.plot Refusal Refusal.message"
    ),
    "gyroless_ros.calibrate.result": "Sigmas InitialState",
    "gyroless_ros.calibrate.with_gyro": "initialise Imu Noise",
    "gyroless_ros.evaluation.metrics": "as_trajectory score Score",
    "gyroless_ros.evaluation.report": "report",
    "gyroless_ros.simulation": (
        "Scene SCENES STYLES flight EUROC PHONE Effects ImuErrors looking resized Simulation "
        "Simulation.image Simulation.write Simulation.frames Simulation.imu_samples "
        "Simulation.calibration Simulation.ground_truth Simulation.wheel_samples WheelErrors"
    ),
    "gyroless_ros.inertial.marg": "MargFilter MargFilter.step",
    "gyroless_ros.inertial.iron": "load_iron",
    "gyroless_ros.quadrotor.estimator": (
        "QuadrotorEstimator QuadrotorEstimator.step QuadrotorEstimator.observe FlightState"
    ),
    "gyroless_ros.quadrotor.simulation": (
        "Lissajous Lissajous.rows Lissajous.recording Lissajous.tracks Lissajous.truth "
        "Lissajous.mounting"
    ),
}

# Only the library makes a `Map`, so its fields may change.
_NO_SIGNATURE = gyroless_ros.GyrolessError, gyroless_ros.Map

DEFAULT = "  # the default"
# Declared by a release, and still taken, but of no use to a user and so no longer shown.
_UNDECLARED = re.compile(r"\$\(var (replay) (\w+)\)")


def python(shortened=False):
    """With `shortened`, also each signature less its trailing optional arguments."""
    for module, names in PUBLIC.items():
        for name in names.split():
            path = f"{module}.{name}"
            thing = pkgutil.resolve_name(f"{module}:{name}")
            yield path
            if isinstance(thing, enum.EnumMeta):
                yield from (f"{path}.{member.name} = {member.value}" for member in thing)
            elif callable(thing) and thing not in _NO_SIGNATURE:
                signatures = list(_signatures(thing))
                yield from (path + one for one in (signatures if shortened else signatures[:1]))
    yield from _attributes()
    yield from (f"method {name}" for name in METHODS)
    yield from (f"scene {name}" for name in SCENES)
    yield from (f"style {name}" for name in STYLES)
    for field in dataclasses.fields(gyroless_ros.Parameters):
        low, high = field.metadata["range"]
        yield f"parameter {field.name} [{field.metadata['unit']}] from {low} to {high}"


def modules():
    """Internal ones too, since a module that moves keeps importing at its old path."""
    paths = (path.relative_to(ROOT).with_suffix("") for path in ROOT.glob("gyroless_ros/**/*.py"))
    return sorted(".".join(path.parts).removesuffix(".__init__") for path in paths)


def parser_of(command):
    parser = argparse.ArgumentParser(add_help=False)
    pkgutil.resolve_name(f"gyroless_ros.cli.{command}:add_arguments")(parser)
    return parser


def commands():
    """The least that each command takes, then that with each flag. 1 serves as any value."""
    for command in cli.COMMANDS:
        actions, start = parser_of(command)._actions, ["gyroless", command]
        for action in actions:
            start += [*action.option_strings[-1:], "1"] * action.required
        yield " ".join(start)
        for action in actions:
            has_default = action.default not in (None, [])
            values = action.choices or [action.default if has_default else 1]
            for flag in action.option_strings or [None] * (not action.required):
                for value in [None] if action.nargs == 0 else values:
                    line = " ".join(str(word) for word in (*start, flag, value) if word is not None)
                    yield line + DEFAULT * (has_default and value == action.default)


def launch_files():
    for path in sorted((ROOT / "launch").glob("*.launch.xml")):
        for name, default in sorted(set(_UNDECLARED.findall(_with_includes(path)))):
            yield f"{path.name} {name}, default {default!r}"
        arguments = ElementTree.parse(path).getroot().findall("arg")
        required = [one.get("name") for one in arguments if "default" not in one.attrib]
        yield f"{path.name} needs {' '.join(required) or 'nothing'}"
        for argument in arguments:
            start = f"{path.name} {argument.get('name')}"
            yield f"{start}, default {argument.get('default')!r}"
            yield from (f"{start}:={choice.get('value')}" for choice in argument)
    yield from (f"config/{path.name}" for path in sorted((ROOT / "config").iterdir()))


def _with_includes(path):
    text = path.read_text()
    included = set(re.findall(r"/launch/([\w.]+)", text))
    return text + "".join(_with_includes(path.with_name(name)) for name in included)


def _signatures(function):
    """The whole one first. The estimator's defaults are tuning, and so no promise."""
    arguments = list(inspect.signature(function).parameters.values())
    is_tuning = function is gyroless_ros.Parameters
    while True:
        yield f"({', '.join(_argument(one, is_tuning) for one in arguments)})"
        if not arguments or arguments.pop().default is inspect.Parameter.empty:
            return


def _argument(argument, is_tuning):
    name = argument.name
    if argument.kind != argument.POSITIONAL_OR_KEYWORD:
        name += f" ({argument.kind.description})"
    if argument.default is argument.empty:
        return name
    is_plain = type(argument.default) in (bool, int, float, str, tuple, type(None))
    return f"{name}={argument.default!r}" if is_plain and not is_tuning else f"{name}=..."


def _attributes():
    """Those that only an instance has."""
    recording = Simulation(dataclasses.replace(SCENES["room"], duration=0.1))
    examples = {
        "a Pipeline": (gyroless_ros.Pipeline(recording.calibration), "problems stage_seconds"),
        "a Simulation": (recording, "frame_count problems start_ns"),
        "problems": (recording.problems, "counts messages"),
        "ground truth": (recording.ground_truth(), "stamps_ns rotations positions frame"),
    }
    for label, (example, names) in examples.items():
        yield from (f"{label} has {name}" for name in names.split() if hasattr(example, name))
