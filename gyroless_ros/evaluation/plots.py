"""Figures, drawn without pyplot so that they need no display and leave no global state."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, cross, to_rpy
from gyroless_ros.evaluation import path_plots
from gyroless_ros.evaluation.metrics import Comparison
from gyroless_ros.evaluation.names import in_plot
from gyroless_ros.evaluation.paths import has_positions
from gyroless_ros.io.output import safe_output
from gyroless_ros.io.trajectory import Trajectory

_ANGLES = ("roll", "pitch", "yaw")


def check_name(path: Path) -> None:
    if path.suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise GyrolessError(f"cannot draw {path}; end its name in .png, .svg or .pdf")


def save(figure: Figure, path: Path) -> None:
    check_name(path)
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
    """Angles against the truth; their errors, with 3σ if known; and the path, if there is one."""
    figure, axes, beside = _layout(12, 2, comparison.paths is not None)
    if comparison.paths:
        path_plots.draw_comparison(beside, comparison.paths)
    seconds = comparison.seconds
    body, names = upright_axes(comparison.truth)
    true, estimated = (_angles(each, body) for each in (comparison.truth, comparison.estimate))
    estimated = true + (estimated - true + np.pi) % (2 * np.pi) - np.pi
    errors = np.degrees(comparison.axis_errors(from_first_frame=True))
    labels = zip(_ANGLES, ("tilt about x", "tilt about y", "yaw since the start"), strict=True)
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
    figure.suptitle(in_plot(title))
    return figure


def run_figure(estimate: Trajectory, sigmas: Array | None, title: str) -> Figure:
    """The angles of a run that has no truth, and beside them its 3σ and its path if known."""
    width, count = (9, 1) if sigmas is None else (12, 2)
    figure, axes, beside = _layout(width, count, has_positions(estimate.positions))
    seconds = (estimate.stamps_ns - estimate.stamps_ns[0]) * 1e-9
    if beside:
        path_plots.draw_run(beside, seconds, estimate.positions)
    rotations = Rotation.from_matrix(estimate.rotations)
    body, names = upright_axes(rotations)
    columns = [(f"Attitude (body {names})", _ANGLES, _angles(rotations, body))]
    if sigmas is not None:
        columns.append(("3σ about the world's axes", ("about x", "about y", "yaw"), 3 * sigmas))
    for column, (heading, labels, values) in zip(axes.T, columns, strict=True):
        for axis, label, series in zip(column, labels, np.degrees(values).T, strict=True):
            axis.plot(seconds, series, linewidth=1)
            axis.set_ylabel(f"{label} (°)")
            axis.grid(alpha=0.3)
        column[0].set_title(heading, loc="left")
        column[-1].set_xlabel("time (s)")
    for axis in axes[:, 1:].flat:
        _scale_for_errors(axis)
    figure.suptitle(in_plot(title))
    return figure


def errors_figure(comparisons: Mapping[str, Comparison], title: str) -> Figure:
    """The total error of several estimates of one recording, on one clock."""
    paths = [comparison.paths for comparison in comparisons.values()]
    figure = Figure(figsize=(11 + 4.5 * any(paths), 4.5), constrained_layout=True)
    grid = figure.add_gridspec(1, 1 + any(paths), width_ratios=[2, 1][: 1 + any(paths)])
    axis = figure.add_subplot(grid[0])
    if any(paths):
        path_plots.draw_several(figure.add_subplot(grid[1]), paths)
    start_ns = min(comparison.stamps_ns[0] for comparison in comparisons.values())
    for index, comparison in enumerate(comparisons.values()):
        errors = np.degrees(comparison.total_errors())
        style = "-" if index < 10 else "--"  # the colours repeat after ten
        axis.plot((comparison.stamps_ns - start_ns) * 1e-9, errors, style, linewidth=1, label="?")
    _scale_for_errors(axis)
    axis.set(xlabel="time (s)", ylabel="total error (°)", title=in_plot(title))
    axis.grid(alpha=0.3)
    # Named afterwards, since a legend leaves out a label that starts with an underscore.
    legend = axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    for text, name in zip(legend.get_texts(), comparisons, strict=True):
        text.set_text(in_plot(name))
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
    axis.set_yticks(places, [in_plot(name) for name in rows])
    axis.invert_yaxis()
    axis.set_xlabel(label)
    axis.set_xlim(0, axis.get_xlim()[1] * 1.05)
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _layout(width: float, columns: int, has_path: bool) -> tuple[Figure, Array, list[Axes]]:
    """Three rows on one clock, and for a path a column of a plan and one more row."""
    figure = Figure(figsize=(width + 4.5 * has_path, 7), constrained_layout=True)
    shares = [width / columns] * columns + [4.5] * has_path
    grid = figure.add_gridspec(3, len(shares), width_ratios=shares)
    axes = np.empty((3, columns), object)
    for row, column in np.ndindex(axes.shape):
        axes[row, column] = figure.add_subplot(grid[row, column], sharex=axes[0, 0])
        axes[row, column].tick_params(labelbottom=row == 2)
    cells = [grid[:2, -1], grid[2, -1]] * has_path
    return figure, axes, [figure.add_subplot(cell) for cell in cells]


def _angles(rotations: Rotation, body: Array) -> Array:
    """(N, 3) roll, pitch and yaw of the relabelled body, with no jumps of a whole turn."""
    return np.unwrap([to_rpy(rotation) for rotation in rotations.as_matrix() @ body], axis=0)


def _scale_for_errors(axis: Axes) -> None:
    """Logarithmic above one degree, or the largest values would flatten all others."""
    axis.set_yscale("symlog", linthresh=1)
    axis.set_ylim(0, max(axis.get_ylim()[1], 0.2))
    top = axis.get_ylim()[1]
    ticks = (0, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500) if top > 1 else np.arange(6) / 5
    axis.set_yticks([tick for tick in ticks if tick <= top])
    axis.yaxis.set_major_formatter("{x:g}")
