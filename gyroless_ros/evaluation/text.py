"""Scores in words: the lines for one estimate, and the table for several."""

from collections.abc import Callable, Mapping

from gyroless_ros.evaluation.assessment import Assessment
from gyroless_ros.evaluation.bodies import Bodies
from gyroless_ros.evaluation.metrics import Score
from gyroless_ros.evaluation.names import printable

_COLUMNS = {
    "total (°)": "{total:.2f}",
    "tilt (°)": "{tilt:.2f}",
    "yaw (°)": "{yaw:.2f}",
    "worst (°)": "{worst:.2f}",
    "ATE (m)": "{ate:.3f}",
    "velocity (m/s)": "{velocity:.3f}",
    "scored": "{scored} of {poses}",
    "inside 3σ (x y yaw)": "{inside[0]:.0%} {inside[1]:.0%} {inside[2]:.0%}",
}
"""Filled from `Assessment.figures`. A column shows if any estimate has its keys."""


def line(label: str, text: object) -> str:
    return f"{label:<13}{printable(str(text))}"


def headline(score: Score) -> str:
    return f"total {score.total:.2f}°, tilt {score.tilt:.2f}°, yaw {score.yaw:.2f}°"


def describe(assessment: Assessment) -> str:
    score, figures = assessment.score, assessment.figures
    lines = {
        "RMSE": headline(score),
        "worst": f"{score.worst:.2f}°",
        "scored": f"{score.scored} of {score.poses} poses",
    }
    if figures["relative"]:
        errors = (f"{error:.2f}° over {length} m" for length, error in figures["relative"].items())
        lines["relative"] = ", ".join(errors)
    if "ate" in figures:
        lines["ATE"] = f"{figures['ate']:.3f} m, on a path of {figures['path']:.1f} m"
    if shares := figures.get("relative_translation"):
        lines["drift"] = ", ".join(f"{one:.1f}% over {length} m" for length, one in shares.items())
    if "velocity" in figures:
        lines["velocity"] = f"{figures['velocity']:.3f} m/s RMSE, from the positions"
    if "inside" in figures:
        x, y, z = figures["inside"]
        lines["inside 3σ"] = f"x {x:.1%}, y {y:.1%}, yaw {z:.1%}"
        lines["tilt σ"] = f"{figures['median_tilt_sigma']:.2f}° (median)"
    lines["body"] = describe_bodies(assessment.bodies)
    if assessment.truth_topic:
        lines["truth"] = assessment.truth_topic
    return "\n".join(line(*each) for each in lines.items())


def describe_bodies(bodies: Bodies) -> str:
    estimate, truth, basis = bodies
    if basis in ("stated", "inferred"):
        if estimate == truth:
            return f"{truth or 'the same'}, in both files ({basis})"
        return (
            f"{truth}; the estimate is the {estimate}'s ({basis}), converted with the calibration"
        )
    taken = f"compared as written, assuming the {truth}'s pose" if truth else "as written"
    if basis == "uncalibrated":
        return f"{taken}; there is no calibration to check that both files describe one sensor"
    flags = [flag for flag, body in (("--frame", estimate), ("--truth-frame", truth)) if not body]
    return (
        f"{taken}; the files do not show which sensor each describes, so give {' and '.join(flags)}"
    )


def table(assessments: Mapping[str, Assessment]) -> str:
    rows = assessments.values()
    columns = [_column("estimate", [printable(name) for name in assessments], str.ljust)]
    for heading, template in _COLUMNS.items():
        cells = [_cell(template, row) for row in rows]
        if any(cells):
            columns.append(_column(heading, [cell or "–" for cell in cells], str.rjust))
    columns.append(["body", *(describe_bodies(row.bodies) for row in rows)])
    return "\n".join(map("  ".join, zip(*columns, strict=True)))


def _cell(template: str, assessment: Assessment) -> str:
    try:
        return template.format_map(assessment.figures)
    except KeyError:
        return ""


def _column(heading: str, cells: list[str], justify: Callable[[str, int], str]) -> list[str]:
    width = max(map(len, (heading, *cells)))
    return [justify(cell, width) for cell in (heading, *cells)]
