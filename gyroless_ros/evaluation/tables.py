"""A benchmark's results as Markdown, CSV and plots."""

import csv
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from statistics import mean, median

from gyroless_ros.core.values import Innovations
from gyroless_ros.evaluation import names, plots
from gyroless_ros.evaluation.benchmark import Run, Skip
from gyroless_ros.evaluation.text import headline
from gyroless_ros.io.trajectory import write_trajectory

Figures = dict[str, float]

_SUMMARIES: dict[str, Callable[[list[float]], float]] = {"mean": mean, "median": median}
_STAGE = "ms_"  # starts the name of each stage's column
_NIS = "nis_"  # and of each update's
_OVER_STARTS = {
    "total": ("Total RMSE (°)", 2),
    "ate": ("Absolute trajectory error (m)", 3),
    "drift": ("Relative translation error (%)", 1),
}
"""A heading and the decimals, for each figure that is given as the median and worst of starts."""
_OPTIONAL = {
    "ate": ("Absolute trajectory error (m / % of the path)", "{ate:.3f} / {ate_share:.2f}"),
    "drift": ("Relative translation error (%), mean over lengths", "{drift:.1f}"),
    "velocity": ("Velocity RMSE (m/s) / inside 3σ (%)", "{velocity:.3f} / {inside_velocity:.0f}"),
    **{
        _NIS + update.name: (
            f"Mean NIS of the {update.name.replace('_', ' ')} update, per degree of freedom "
            "(1 is consistent)",
            f"{{{_NIS}{update.name}:.2f}}",
        )
        for update in fields(Innovations)
    },
}
"""A section's heading and cell, by the figure that it needs."""


class Results:
    """Collects recordings one by one into `folder`, which is complete after each of them."""

    def __init__(self, folder: Path, methods: Sequence[str]) -> None:
        self._folder, self._methods = folder, methods
        self.figures: dict[str, dict[str, Figures]] = {}
        """By recording, then by method."""
        self.skipped: list[str] = []
        self._with_wheels: list[str] = []

    def skip(self, recording: str, reason: str) -> None:
        self.skipped.append(f"{recording}: {reason}")

    def add(self, recording: str, outcomes: dict[str, Run | Skip]) -> None:
        for method, outcome in outcomes.items():
            if isinstance(outcome, Skip):
                self.skip(f"{recording}, {method}", outcome.reason)
        runs = {method: run for method, run in outcomes.items() if isinstance(run, Run)}
        if not runs:
            return
        if wheeled := [method for method, run in runs.items() if run.had_wheels]:
            others = ", ".join(method for method in runs if method not in wheeled)
            unused = f"; not by {others}" if others else ""
            self._with_wheels.append(f"{recording}: used by {', '.join(wheeled)}{unused}")
        self.figures[recording] = {
            method: _figures(run) | _spreads(run) for method, run in runs.items()
        }
        folder = self._folder / "runs" / recording
        for method, run in runs.items():
            write_trajectory(folder / f"{_file_name(method)}.tum", run.estimate)
        comparisons = {method: run.comparison for method, run in runs.items()}
        plots.save(plots.errors_figure(comparisons, recording), folder / "errors.png")
        method, run = next(iter(runs.items()))
        title = f"{recording}, {method}: {headline(run.comparison.score())}"
        figure = plots.attitude_figure(run.comparison, run.sigmas, title)
        plots.save(figure, folder / f"{_file_name(method)}.png")
        self.write_tables()

    def write_tables(self) -> None:
        (self._folder / "results.md").write_text(self.markdown(), encoding="utf-8")
        rows = [
            {"recording": names.in_csv(recording), "method": method}
            | {k: f"{v:.6g}" for k, v in figures.items()}
            for recording, by_method in (*self.figures.items(), *self._summaries().items())
            for method, figures in by_method.items()
        ]
        with (self._folder / "results.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
            writer.writeheader()
            writer.writerows(rows)

    def write_plots(self) -> None:
        totals = {
            recording: {method: figures["total_median"] for method, figures in by_method.items()}
            for recording, by_method in self.figures.items()
        }
        errors = plots.bars_figure(totals, self._methods, "total RMSE (°)", stacked=False)
        plots.save(errors, self._folder / "rmse.png")
        timing = plots.bars_figure(*self._stages(), "CPU time per frame (ms)", stacked=True)
        plots.save(timing, self._folder / "timing.png")

    def markdown(self) -> str:
        stages, columns = self._stages()
        timing = (
            [
                method,
                *(f"{row[n]:.2f}" if n in row else "–" for n in columns),
                f"{sum(row.values()):.2f}",
            ]
            for method, row in stages.items()
        )
        sections = {
            **{
                f"{heading}, median / worst over the starts": self._by_method(
                    f"{{{key}_median:.{decimals}f}} / {{{key}_worst:.{decimals}f}}", f"{key}_worst"
                )
                for key, (heading, decimals) in _OVER_STARTS.items()
                if self._has(f"{key}_worst")
            },
            "Total RMSE (°)": self._by_method("{total:.2f}"),
            "Tilt / yaw RMSE (°)": self._by_method("{tilt:.2f} / {yaw:.2f}"),
            "Errors inside 3σ about x / y / z (%)": self._by_method(
                "{inside_x:.0f} / {inside_y:.0f} / {inside_z:.0f}"
            ),
            "Median tilt σ (°)": self._by_method("{median_tilt_sigma:.2f}"),
            "Mean NEES of tilt / yaw, per axis (1 is consistent)": self._by_method(
                "{nees_tilt:.2f} / {nees_yaw:.2f}"
            ),
            **self._optional_sections(),
            "Frames with vision lost (%)": self._by_method("{lost:.1f}"),
            "CPU time per frame (ms), mean over recordings": _table(
                ["method", *columns, "all"], timing
            ),
        }
        for heading, lines in (("Wheel odometry", self._with_wheels), ("Skipped", self.skipped)):
            if lines:
                sections[heading] = "\n".join(f"- {names.in_markdown(line)}" for line in lines)
        return "\n".join(f"## {heading}\n\n{body}\n" for heading, body in sections.items())

    def _optional_sections(self) -> dict[str, str]:
        return {
            heading: self._by_method(cell, key)
            for key, (heading, cell) in _OPTIONAL.items()
            if self._has(key)
        }

    def _has(self, key: str) -> bool:
        return any(key in run for method in self._methods for run in self._runs(method))

    def _runs(self, method: str) -> list[Figures]:
        return [by_method[method] for by_method in self.figures.values() if method in by_method]

    def _summaries(self) -> dict[str, dict[str, Figures]]:
        return {
            label: {
                method: {
                    key: summarise(
                        [run.get(key, 0.0) for run in runs if key in run or key.startswith(_STAGE)]
                    )
                    for key in dict.fromkeys(key for run in runs for key in run)
                }
                for method in self._methods
                if (runs := self._runs(method))
            }
            for label, summarise in _SUMMARIES.items()
        }

    def _stages(self) -> tuple[dict[str, Figures], list[str]]:
        """Mean milliseconds by method and stage, and the stages in order."""
        rows = {}
        for method, figures in self._summaries()["mean"].items():
            row = {k.removeprefix(_STAGE): v for k, v in figures.items() if k.startswith(_STAGE)}
            rows[method] = row | {"other": max(figures["ms"] - sum(row.values()), 0)}
        stages = dict.fromkeys(name for row in rows.values() for name in row)
        return rows, sorted(stages, key=lambda name: name == "other")

    def _by_method(self, cell: str, needed: str = "total") -> str:
        summaries = ((f"**{label}**", row) for label, row in self._summaries().items())
        recordings = ((names.in_markdown(name), row) for name, row in self.figures.items())
        rows = [
            [
                label,
                *(
                    cell.format_map(row[m]) if needed in row.get(m, ()) else "–"
                    for m in self._methods
                ),
            ]
            for label, row in (*recordings, *summaries)
        ]
        # A mean over fewer recordings must not pass for a fair comparison.
        counts, whole = [len(self._runs(method)) for method in self._methods], len(self.figures)
        headings = [
            method if count == whole else f"{method} ({count} of {whole})"
            for method, count in zip(self._methods, counts, strict=True)
        ]
        return _table(["recording", *headings], rows)


def _figures(run: Run) -> Figures:
    consistency = run.comparison.consistency(run.sigmas)
    return {
        **run.comparison.score()._asdict(),
        **{f"inside_{a}": 100 * share for a, share in zip("xyz", consistency.inside, strict=True)},
        "median_tilt_sigma": consistency.median_tilt_sigma,
        **dict(zip(("nees_tilt", "nees_yaw"), run.comparison.nees(run.sigmas), strict=True)),
        **{_NIS + update: value for update, value in run.nis.items()},
        "lost": 100 * run.lost_share,
        "ms": run.milliseconds,
        **{_STAGE + stage: value for stage, value in run.stage_milliseconds.items()},
        **_odometry_figures(run),
    }


def _spreads(run: Run) -> Figures:
    starts = [_figures(one) for one in (run, *run.later_starts)]
    spreads: Figures = {}
    for key in _OVER_STARTS:
        if values := [figures[key] for figures in starts if key in figures]:
            spreads |= {f"{key}_median": median(values), f"{key}_worst": max(values)}
    return spreads


def _odometry_figures(run: Run) -> Figures:
    if not (found := run.comparison.odometry()):
        return {}
    figures = {"ate": found["ate"], "ate_share": 100 * found["ate"] / found["path"]}
    if found["relative_translation"]:
        figures["drift"] = mean(found["relative_translation"].values())
    if run.velocity:
        figures |= {"velocity": run.velocity[0], "inside_velocity": 100 * run.velocity[1]}
    return figures


def _file_name(method: str) -> str:
    return method.replace(" ", "_")


def _table(headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = [[cell.replace("|", r"\|") for cell in row] for row in (headings, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    return "\n".join(
        "| " + " | ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]) + " |"
        for first, *rest in lines
    )
