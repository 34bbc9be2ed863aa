"""The picture of a fit."""

from pathlib import Path

from matplotlib.figure import Figure

from gyroless_ros.calibrate.fit import Trace
from gyroless_ros.evaluation.plots import save


def plot_fit(trace: Trace, summary: list[str], path: Path) -> None:
    figure = Figure(figsize=(11, 9), constrained_layout=True)
    figure.suptitle("\n".join(summary), x=0.07, ha="left", family="monospace", fontsize=10)
    readings, residuals, pixels = figure.subplots(
        3, sharex=True, gridspec_kw={"height_ratios": (2, 1, 1)}
    )
    for name, measured, predicted in zip("xyz", trace.measured.T, trace.predicted.T, strict=True):
        readings.plot(trace.seconds, measured, ".", markersize=5, label=f"{name}, measured")
        label = "from the fitted path" if name == "z" else None
        readings.plot(trace.seconds, predicted, "k", linewidth=0.7, label=label)
        residuals.plot(trace.seconds, measured - predicted, linewidth=0.8)
    readings.legend(ncol=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    pixels.plot(trace.keyframe_seconds, trace.pixel_errors, "k", linewidth=0.8)
    readings.set_ylabel("specific force (m/s²)")
    residuals.set_ylabel("measured - fitted (m/s²)")
    pixels.set(ylabel="median reprojection\nerror (px)", xlabel="time (s)", ylim=(0, None))
    for axes in readings, residuals, pixels:
        axes.grid(alpha=0.3)
    save(figure, path)
