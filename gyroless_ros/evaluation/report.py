"""The score of one run, printed and plotted, for `gyroless evaluate` and the ROS recorder."""

import json
import logging
from pathlib import Path
from typing import Any

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.evaluation.metrics import Score, compare
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.trajectory import Trajectory, read_covariances, read_trajectory

logger = logging.getLogger(__name__)

_SUSPICIOUS_TILT = 30.0  # degrees; gravity keeps any estimate of the right body closer than this


def report(
    estimate_path: PathLike,
    truth: PathLike | Trajectory,
    plot_path: PathLike | None = None,
    covariance_path: PathLike | None = None,
    as_json: bool = False,
) -> Score:
    """Print the score of a TUM file and, given `plot_path`, draw it there."""
    if plot_path and Path(plot_path).is_dir():
        raise GyrolessError(f"{plot_path} is a folder; give the name of a picture to write")
    truth = truth if isinstance(truth, Trajectory) else read_trajectory(truth)
    comparison = compare(read_trajectory(estimate_path), truth)
    score = comparison.score()
    figures: dict[str, Any] = score._asdict() | {"relative": comparison.relative_errors()}
    sigmas = None
    if covariance_path:
        sigmas = comparison.sigmas(*read_covariances(covariance_path))
        figures |= comparison.consistency(sigmas)._asdict()
    if score.tilt > _SUSPICIOUS_TILT:
        logger.warning(
            "so large a tilt error suggests that the files describe different bodies; check that "
            "the estimate was made with --frame %s",
            truth.frame or "imu or camera, as the truth was",
        )
    print(json.dumps(figures) if as_json else _describe(score, figures), flush=True)
    if plot_path:
        from gyroless_ros.evaluation import plots

        title = f"{Path(estimate_path).name}: {headline(score)}"
        plots.save(plots.attitude_figure(comparison, sigmas, title), Path(plot_path))
        if not as_json:
            print(f"plot         {plot_path}", flush=True)
    return score


def headline(score: Score) -> str:
    return f"total {score.total:.2f}°, tilt {score.tilt:.2f}°, yaw {score.yaw:.2f}°"


def _describe(score: Score, figures: dict[str, Any]) -> str:
    lines = [
        f"RMSE         {headline(score)}",
        f"worst        {score.worst:.2f}°",
        f"scored       {score.scored} of {score.poses} poses",
    ]
    if figures["relative"]:
        errors = (f"{error:.2f}° over {length} m" for length, error in figures["relative"].items())
        lines.append(f"relative     {', '.join(errors)}")
    if "inside" in figures:
        x, y, z = figures["inside"]
        lines.append(f"inside 3σ    x {x:.1%}, y {y:.1%}, yaw {z:.1%}")
        lines.append(f"tilt σ       {figures['median_tilt_sigma']:.2f}° (median)")
    return "\n".join(lines)
