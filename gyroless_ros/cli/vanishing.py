"""Find the three orthogonal directions of the scene in each photograph.

Prints one JSON line for each image: {"image": PATH, "directions": [[x, y, z], ...]}. The directions
are unit vectors in the optical frame (x right, y down, z forward): the one nearest the image's x
axis first, then y, then z. The value is null if the image shows fewer than two directions.

example:
  gyroless vanishing street/*.jpg --calibration camera.yaml --draw clusters
"""

import argparse
import json
import sys
from pathlib import Path

import cv2

from gyroless_ros.cli import common
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.frames import FrameGuard
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.stages.vanishing_compass.axes import find_axes
from gyroless_ros.core.stages.vanishing_compass.segments import SegmentDetector
from gyroless_ros.core.values import Frame
from gyroless_ros.evaluation.line_clusters import draw_clusters
from gyroless_ros.io.calibration import load_partial_calibration
from gyroless_ros.io.files import reading
from gyroless_ros.io.output import safe_output

_MAX_FILE_BYTES = 1 << 28


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="JPEG or PNG files")
    parser.add_argument(
        "--calibration",
        type=Path,
        required=True,
        metavar="FILE",
        help="a Kalibr camchain, EuRoC sensor.yaml or ROS camera YAML",
    )
    parser.add_argument(
        "--draw",
        type=Path,
        metavar="DIR",
        help="save each image's line clusters in this folder, as a PNG",
    )


def main(arguments: argparse.Namespace) -> int:
    cv2.setNumThreads(1)
    camera = load_partial_calibration(arguments.calibration).camera
    if camera is None:
        raise GyrolessError(f"{arguments.calibration} has no intrinsics; give a file that has them")
    detector, problems, has_failed = SegmentDetector(camera), Problems(), False
    paths = [Path(name) for name in arguments.images]
    pictures = _picture_paths(paths, arguments.draw) if arguments.draw else {}
    common.check_outputs([*paths, arguments.calibration], pictures.values())
    for name, path in zip(arguments.images, paths, strict=True):
        try:
            image = _read(path, camera, problems)
        except GyrolessError as error:  # one bad file must not cost the rest of a batch
            print(f"gyroless: {error}", file=sys.stderr)
            print(json.dumps({"image": name, "directions": None, "error": str(error)}), flush=True)
            has_failed = True
            continue
        segments = detector.detect(image)
        axes = find_axes(segments)
        directions = None if axes is None else axes.camera_from_scene.T.round(9).tolist()
        print(json.dumps({"image": name, "directions": directions}), flush=True)
        if pictures:
            with safe_output(pictures[path]) as output:
                output.write_bytes(cv2.imencode(".png", draw_clusters(image, segments, axes))[1])
    return int(has_failed)


def _read(path: Path, camera: Camera, problems: Problems) -> Array:
    with reading(path, _MAX_FILE_BYTES):
        data = path.read_bytes()
    try:
        frame = FrameGuard(camera, problems).accept(Frame(0, ImageDecoder().compressed(data)))
    except GyrolessError as error:
        raise GyrolessError(f"{path}: {error}") from None
    assert frame is not None  # a guard drops nothing before its first frame
    return frame.image


def _picture_paths(images: list[Path], folder: Path) -> dict[Path, Path]:
    """Names each output picture after its image, with a number if two share a name."""
    pictures: dict[str, Path] = {}
    for image in dict.fromkeys(images):
        name, number = image.stem, 1
        while name in pictures:
            number += 1
            name = f"{image.stem}-{number}"
        pictures[name] = image
    return {image: folder / f"{name}.png" for name, image in pictures.items()}
