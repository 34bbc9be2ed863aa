"""Figures, drawn without pyplot so that they need no display and leave no global state."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, cross
from gyroless_ros.evaluation.metrics import Comparison
from gyroless_ros.io.output import safe_output


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise GyrolessError(f"cannot draw {path}; end its name in .png, .svg or .pdf")
    with safe_output(path) as temporary:
        figure.savefig(temporary, dpi=110)


def upright_axes(rotations: Rotation) -> tuple[Array, str]:
    """Body axes relabelled so that Euler angles stay far from gimbal lock, and their names.

    The axis that points up most often becomes z, and one that never stands upright becomes x.
    """
    heights = rotations.as_matrix()[:, 2]
    up = int(np.abs(heights.mean(axis=0)).argmax())
    sign = 1 if heights[:, up].mean() >= 0 else -1
    forward, other = (axis for axis in (2, 0, 1) if axis != up)  # cameras look along z
    steepest = np.abs(heights).max(axis=0)
    if steepest[forward] > max(steepest[other], 0.9):
        forward = other
    x, z = np.eye(3)[forward], sign * np.eye(3)[up]
    names = f"{'xyz'[forward]} forward, {'' if sign > 0 else '-'}{'xyz'[up]} up"
    return np.column_stack([x, cross(z, x), z]), names


def attitude_figure(comparison: Comparison, sigmas: Array | None, title: str) -> Figure:
    """Angles against the truth on the left; errors, with 3σ if known, on the right."""
    figure = Figure(figsize=(12, 7), constrained_layout=True)
    axes = figure.subplots(3, 2, sharex=True)
    seconds = comparison.seconds
    body, names = upright_axes(comparison.truth)
    true, estimated = (
        (each * Rotation.from_matrix(body)).as_euler("xyz")
        for each in (comparison.truth, comparison.estimate)
    )
    true = np.unwrap(true, axis=0)
    estimated = true + (estimated - true + np.pi) % (2 * np.pi) - np.pi
    errors = np.degrees(comparison.axis_errors(from_first_frame=True))
    labels = (("roll", "tilt about x"), ("pitch", "tilt about y"), ("yaw", "yaw since the start"))
    for index, ((left, right), (angle, error)) in enumerate(zip(axes, labels, strict=True)):
        left.plot(seconds, np.degrees(true[:, index]), color="0.65", linewidth=3, label="truth")
        left.plot(seconds, np.degrees(estimated[:, index]), linewidth=1, label="estimate")
        right.plot(seconds, errors[:, index], color="C3", linewidth=1, label="error")
        if sigmas is not None:
            bound = 3 * np.degrees(sigmas[:, index])
            right.fill_between(seconds, -bound, bound, alpha=0.2, linewidth=0, label="3σ")
            # The wide bounds of start-up would flatten everything else.
            reach = 1.2 * max(np.percentile(bound, 90), np.abs(errors[:, index]).max(), 1e-3)
            right.set_ylim(-reach, reach)
        for axis, label in ((left, angle), (right, error)):
            axis.set_ylabel(f"{label} (°)")
            axis.grid(alpha=0.3)
    for column, heading in zip(
        axes.T, (f"Attitude (body {names})", "Error about the world's axes"), strict=True
    ):
        column[0].set_title(heading, loc="left")
        column[0].legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncol=2, frameon=False, borderaxespad=0
        )
        column[-1].set_xlabel("time (s)")
    figure.suptitle(_literal(title))
    return figure


def errors_figure(comparisons: Mapping[str, Comparison], title: str) -> Figure:
    """The total error of several methods on one recording."""
    figure = Figure(figsize=(11, 4.5), constrained_layout=True)
    axis = figure.subplots()
    for index, (method, comparison) in enumerate(comparisons.items()):
        errors = np.degrees(comparison.total_errors())
        style = "-" if index < 10 else "--"  # the colours repeat after ten
        axis.plot(comparison.seconds, errors, style, linewidth=1, label=method)
    axis.set_yscale("symlog", linthresh=1)
    axis.yaxis.set_major_formatter("{x:g}")
    axis.set(xlabel="time (s)", ylabel="total error (°)", title=_literal(title))
    axis.set_ylim(bottom=0)
    axis.grid(alpha=0.3)
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def bars_figure(
    rows: Mapping[str, Mapping[str, float]], series: Sequence[str], label: str, stacked: bool
) -> Figure:
    """A group of horizontal bars for each row, side by side or end to end."""
    thickness = 0.8 / (1 if stacked else len(series))
    height = 1.2 + max(len(rows) * 0.2 / thickness + 0.2 * len(rows), 0.25 * len(series))
    figure = Figure(figsize=(10, height), constrained_layout=True)
    axis = figure.subplots()
    places, ends = np.arange(len(rows)), np.zeros(len(rows))
    for index, name in enumerate(series):
        values = np.array([row.get(name, 0.0) for row in rows.values()])
        if stacked:
            axis.barh(places, values, thickness, left=ends, label=name)
            ends = ends + values
        else:
            bars = axis.barh(
                places + (index + 0.5) * thickness - 0.4, values, thickness, label=name
            )
            axis.bar_label(bars, [f"{v:.2f}" if v else "" for v in values], padding=2, fontsize=8)
    axis.set_yticks(places, [_literal(name) for name in rows])
    axis.invert_yaxis()
    axis.set_xlabel(label)
    axis.set_xlim(0, axis.get_xlim()[1] * 1.05)
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _literal(name: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return name.replace("$", r"\$")
