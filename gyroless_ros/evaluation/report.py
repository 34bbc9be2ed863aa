"""Runs scored, printed and plotted, for `gyroless evaluate` and the ROS recorder.

`plots` is imported only to draw, since Matplotlib is slow to load.
"""

import json
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gyroless_ros.core.arguments import check_choice, check_flag, is_given
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.evaluation import text
from gyroless_ros.evaluation.assessment import Assessment, EstimateFile, assess
from gyroless_ros.evaluation.metrics import Score, sigmas_at
from gyroless_ros.evaluation.names import printable
from gyroless_ros.evaluation.text import headline
from gyroless_ros.evaluation.truth import Truth, load_truth
from gyroless_ros.io.files import PathLike, as_path
from gyroless_ros.io.trajectory import BodyFrame, Trajectory, read_covariances

logger = logging.getLogger(__name__)

_SUSPICIOUS_TILT = 30.0  # degrees; gravity keeps any estimate of the right body closer than this


def report(
    estimate_path: PathLike,
    truth: PathLike | Trajectory | Truth,
    plot_path: PathLike | None = None,
    covariance_path: PathLike | None = None,
    as_json: bool = False,
    frame: BodyFrame | None = None,
) -> Score:
    """Print the score of a TUM file and, given `plot_path`, draw it there.

    `frame` says which sensor's pose the file holds: "imu" or "camera". If it is None, the sensor is
    inferred where that is clear.
    """
    as_path("estimate_path", estimate_path)
    if not isinstance(truth, Trajectory | Truth):
        as_path("the truth, unless it is a recording's ground_truth(),", truth)
    for name, path in (("plot_path", plot_path), ("covariance_path", covariance_path)):
        if is_given(path):
            as_path(name, path)
    check_flag("as_json", as_json)
    if is_given(frame):
        check_choice("frame", frame, ("imu", "camera"))
    if plot_path and Path(plot_path).is_dir():
        raise GyrolessError(f"{plot_path} is a folder; give the name of a picture to write")
    if frame not in (None, "imu", "camera"):
        raise GyrolessError(f"there is no frame '{frame}'; use imu or camera")
    if not isinstance(truth, Truth):
        truth = Truth(truth) if isinstance(truth, Trajectory) else load_truth(truth)
    file = EstimateFile(Path(estimate_path), covariance_path, frame)
    result = assess(file, truth)
    _warn_of_tilt(file.path.name, result)
    print(json.dumps(result.figures) if as_json else text.describe(result), flush=True)
    if plot_path:
        from gyroless_ros.evaluation import plots

        title = f"{file.path.name}: {headline(result.score)}"
        plots.save(plots.attitude_figure(result.comparison, result.sigmas, title), Path(plot_path))
        _announce(plot_path, as_json)
    return result.score


def report_several(
    files: Sequence[EstimateFile], truth: Truth, plot_path: Path | None, as_json: bool
) -> None:
    """One table and one plot, in the order given."""
    results = {}
    for name, file in zip(_names(files), files, strict=True):
        try:
            results[name] = assess(file, truth)
        except GyrolessError as error:
            is_named = str(file.path) in str(error)
            raise GyrolessError(str(error) if is_named else f"{file.path}: {error}") from None
        _warn_of_tilt(name, results[name])
    first, *others = (result.comparison.stamps_ns for result in results.values())
    if not all(len(one) == len(first) and np.abs(one - first).max() < 10**6 for one in others):
        logger.warning("the estimates are scored at different stamps, so compare them with care")
    if as_json:
        pairs = zip(files, results.values(), strict=True)
        rows = [{"estimate": str(file.path)} | result.figures for file, result in pairs]
        print(json.dumps({"estimates": rows}), flush=True)
    else:
        print(text.table(results), flush=True)
        if truth.topic:
            print(text.line("truth", truth.topic), flush=True)
    if plot_path:
        from gyroless_ros.evaluation import plots

        curves = {f"{name}: {r.score.total:.2f}°": r.comparison for name, r in results.items()}
        plots.save(plots.errors_figure(curves, "Error against the truth, and its RMSE"), plot_path)
        _announce(plot_path, as_json)


def report_without_truth(file: EstimateFile, plot_path: Path | None, as_json: bool) -> None:
    estimate, sigmas = file.read(), None
    if file.covariance_path:
        sigmas = sigmas_at(estimate.stamps_ns, *read_covariances(file.covariance_path))
    seconds = int(estimate.stamps_ns[-1] - estimate.stamps_ns[0]) / 1e9
    span = f"{len(estimate)} poses over {seconds:.1f} s"
    if as_json:
        print(json.dumps({"poses": len(estimate), "scored": 0, "seconds": seconds}), flush=True)
    else:
        print(text.line("scored", f"none of {span}, since no truth was given"), flush=True)
    if plot_path:
        from gyroless_ros.evaluation import plots

        plots.save(plots.run_figure(estimate, sigmas, f"{file.path.name}: {span}"), plot_path)
        _announce(plot_path, as_json)


def _names(files: Sequence[EstimateFile]) -> list[str]:
    """The fewest last parts of the paths that tell all of them apart."""
    paths = [file.path.absolute() for file in files]
    for depth in range(1, max(len(path.parts) for path in paths) + 1):
        names = [str(Path(*path.parts[-depth:])) for path in paths]
        if len(set(names)) == len(names):
            return names
    raise GyrolessError(f"{max(paths, key=paths.count)} is named twice; give each estimate once")


def _warn_of_tilt(name: str, result: Assessment) -> None:
    if result.score.tilt > _SUSPICIOUS_TILT:
        logger.warning(
            "%s: a tilt error this large suggests that the files describe different bodies (the "
            "camera and the IMU), or that a world frame's z is not up; check --frame, "
            "--truth-frame and --calibration",
            printable(name),
        )


def _announce(plot_path: PathLike, as_json: bool) -> None:
    if not as_json:
        print(text.line("plot", plot_path), flush=True)
