"""Optimise the path, calibration and points of a whole recording, and write them for 3D tools.

Lengths are metres, and world z is up. FOLDER must be new, and appears only once it is complete:

trajectory.tum      a pose for every frame: seconds x y z qx qy qz qw
  calibration.yaml    the refined calibration, for --calibration
  sparse/0, images    the keyframes and their points, for COLMAP
  transforms.json     the same for nerfstudio and instant-ngp
  points.ply          the points, for MeshLab
  view.html           a page to orbit and measure in

examples:
  gyroless refine MH_05_difficult -o hall
  gyroless refine walk --calibration phone -o walk_3d --save-map walk_3d/walk.map
"""

import argparse
import os
import sys
from pathlib import Path

import cv2

from gyroless_ros.cli import common, estimating, mapping
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.learnt import learnt_figures
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.io.calibration.learnt_file import check_is_new, save_learnt
from gyroless_ros.io.drafts import check_writable
from gyroless_ros.io.map_file import check_map_target, load_map, save_map
from gyroless_ros.io.mask import read_mask
from gyroless_ros.io.output import new_folder, together
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.trajectory import CovarianceWriter, RpyWriter
from gyroless_ros.refine.export.folder import OWN_NAMES, Exported, write_folder
from gyroless_ros.refine.export.model import Model, mean_error
from gyroless_ros.refine.reconstruction import Reconstruction
from gyroless_ros.refine.refinement import refine

_SIDE_OUTPUTS = "covariance", "rpy", "plot", "save_calibration", "save_map"
_MOST_LISTED = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FOLDER", help="a new folder to write"
    )
    estimating.add_arguments(parser, [name for name, one in PRESETS.items() if one.has_window])
    mapping.add_arguments(
        parser,
        world_help=argparse.SUPPRESS,
        map_help="give the result in the frame of this saved map; add --save-map to extend the map",
    )


def main(arguments: argparse.Namespace) -> None:
    cv2.setNumThreads(1)  # on images this small, more threads cost more CPU than they save time
    if arguments.world == "odom":
        raise GyrolessError(
            "a refined path has every loop closed, so it is not in the odom frame; leave out "
            "--world, or use 'gyroless run'"
        )
    parameters = estimating.parameters_from(arguments)
    with (
        together(keep_interrupted=False),
        new_folder(arguments.output) as folder,
        common.progress_of_steps() as progress,
    ):
        _check_side_outputs(arguments)
        sides = {name: _redirected(arguments, name, folder) for name in _SIDE_OUTPUTS}
        saved_map = load_map(arguments.map) if arguments.map else None
        recording, mask = common.recording_from(arguments), read_mask(arguments.mask)
        options = arguments.method, parameters, arguments.compass, mask, saved_map
        result = refine(recording, *options, progress)
        exported = write_folder(folder, result, recording, arguments.frame, mask, progress)
        _write_side_outputs(sides, result, recording, arguments)
        names = sorted(path.name + "/" * path.is_dir() for path in folder.iterdir())
    common.log_counts(recording.problems)
    written = [f"wrote {arguments.output}: {', '.join(names)}"]
    for name in _SIDE_OUTPUTS:
        path = getattr(arguments, name)
        if path and path == sides[name] and (name != "save_map" or result.map):
            written.append(f"wrote {path}")
    print(*written, *_summary(result, exported, recording), sep="\n", file=sys.stderr)
    estimating.print_figures(learnt_figures(recording.calibration, result.correction), sys.stdout)
    if arguments.save_map and not result.map:
        raise mapping.empty_map(arguments.save_map)


def _check_side_outputs(arguments: argparse.Namespace) -> None:
    """Checks the side outputs before the work starts, because they are written last."""
    estimating.check_outputs(arguments, None)
    given = [path for name in _SIDE_OUTPUTS if (path := getattr(arguments, name))]
    for path in given:
        common.check_outputs([arguments.output], [path])
        if outer := next((other for other in given if _within(path, other)), None):
            raise GyrolessError(f"{path} would lie within the file {outer}; choose another output")
        if (inner := _within(path, arguments.output)) is None:
            (check_map_target if path is arguments.save_map else check_writable)(path)
        elif OWN_NAMES.fullmatch(inner.parts[0]):
            raise GyrolessError(
                f"the command writes its own {inner.parts[0]}, so {path} cannot be written; "
                "choose another output"
            )


def _within(path: Path, folder: Path) -> Path | None:
    """Returns `path` relative to `folder`, or None if it is not inside that folder."""
    path, folder = Path(os.path.realpath(path)), Path(os.path.realpath(folder))
    return path.relative_to(folder) if folder in path.parents else None


def _redirected(arguments: argparse.Namespace, name: str, draft: Path) -> Path | None:
    """Where to write a side output. One within the folder goes into the folder's draft."""
    path: Path | None = getattr(arguments, name)
    if path and (inner := _within(path, arguments.output)):
        check_writable(draft / inner)
        return draft / inner
    return path


def _write_side_outputs(
    paths: dict[str, Path | None],
    result: Reconstruction,
    recording: Recording,
    arguments: argparse.Namespace,
) -> None:
    if path := paths["covariance"]:
        with CovarianceWriter(path) as covariances:
            for attitude in result.attitudes:
                covariances.write(attitude.stamp_ns, attitude.covariance)
    if path := paths["rpy"]:
        with RpyWriter(path, arguments.rpy_frame or arguments.frame) as angles:
            for attitude in result.attitudes:
                angles.write(attitude)
        estimating.explain_angles(arguments, angles)
    if path := paths["plot"]:
        estimating.plot(result.attitudes, arguments.frame, recording.name, path)
    if path := paths["save_calibration"]:
        check_is_new(path)
        save_learnt(path, recording.calibration, result.correction)
    if (path := paths["save_map"]) and result.map:
        save_map(result.map, path)


def _summary(result: Reconstruction, exported: Exported, recording: Recording) -> list[str]:
    models, start_ns = exported.models, result.attitudes[0].stamp_ns

    def span(first_ns: int, last_ns: int) -> str:
        return f"from {(first_ns - start_ns) * 1e-9:.1f} to {(last_ns - start_ns) * 1e-9:.1f} s"

    def size(models: list[Model]) -> str:
        keyframes = common.counted(sum(len(model.shots) for model in models), "keyframe")
        return f"{keyframes}, {common.counted(sum(len(model.points) for model in models), 'point')}"

    poses = common.counted(len(result.attitudes), "pose")
    lines = [f"{poses}, {size(models)}, {common.counted(result.loop_closures, 'loop closure')}"]
    if recording.has_wheels:
        lines[0] += f"; with the wheel odometry of {recording.wheel_source}"
    if (error := mean_error(models)) is not None:
        lines.append(f"mean reprojection error {error:.2f} px")
    else:
        lines.append(
            "there are no points, and no points.ply: the camera must travel, not only turn, to "
            "measure depth"
        )
    if not result.is_scale_known:
        lines.append(
            "the scale is unknown, so lengths are not metres: record with more changes of speed"
        )
    if losses := [span(*loss) for loss in result.losses_ns]:
        lines.append(f"vision was lost {', '.join(_shortened(losses))}")
    if len(models) > 1:
        lines.append(
            f"there are {len(models)} parts, whose poses relative to each other are only rough:"
        )
        spans = (span(one.shots[0].view.stamp_ns, one.shots[-1].view.stamp_ns) for one in models)
        parts = [f"sparse/{i}, {one}: {size([models[i]])}" for i, one in enumerate(spans)]
        lines += [f"  {part}" for part in _shortened(parts)]
    if models and exported.lens.is_resampled:
        camera = exported.lens.camera
        kind = "a pinhole" if exported.lens.model == "PINHOLE" else "an ideal fisheye"
        size_px = f"{camera.width}x{camera.height}"
        lines.append(f"the images are resampled to {kind} of {size_px} with a global shutter")
    return lines


def _shortened(items: list[str]) -> list[str]:
    rest = len(items) - _MOST_LISTED
    return [*items[:_MOST_LISTED], f"and {rest} more"] if rest > 1 else items
