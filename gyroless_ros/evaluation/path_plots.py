"""Paths from above, and their speed, on axes that `plots` lays out."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.evaluation.paths import Paths, velocities

_TRUTH: dict[str, Any] = {"color": "0.65", "linewidth": 3}


def draw_comparison(axes: Sequence[Axes], paths: Paths) -> None:
    seconds = paths.seconds - paths.seconds[0]
    _draw(axes, seconds, paths.truth, **_TRUTH)
    _draw(axes, seconds, paths.aligned(), linewidth=1)
    _label_plan(axes[0], f"Path from above, ATE {paths.ate():.3f} m")


def draw_run(axes: Sequence[Axes], seconds: Array, positions: Array) -> None:
    _draw(axes, seconds, positions, linewidth=1)
    _label_plan(axes[0], "Path from above")


def draw_several(axis: Axes, estimates: Sequence[Paths | None]) -> None:
    """Each in the colour of its place in the list."""
    axis.plot(*next(filter(None, estimates)).truth[:, :2].T, **_TRUTH)
    for index, paths in enumerate(estimates):
        if paths:
            axis.plot(*paths.aligned()[:, :2].T, color=f"C{index}", linewidth=1)
    _label_plan(axis, "Path from above; the truth is grey")


def _draw(axes: Sequence[Axes], seconds: Array, positions: Array, **style: Any) -> None:
    plan, speed = axes
    plan.plot(*positions[:, :2].T, marker="o", markevery=[0], **style)
    speed.plot(seconds, norms(velocities(seconds, positions)), **style)
    speed.set(xlabel="time (s)", ylabel="speed (m/s)")
    speed.grid(True, alpha=0.3)


def _label_plan(axis: Axes, title: str) -> None:
    axis.set(xlabel="x (m)", ylabel="y (m)")
    axis.set_title(title, loc="left")
    axis.set_aspect("equal", adjustable="datalim")
    axis.grid(alpha=0.3)
