"""The methods that are settings of the one pipeline."""

from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class Preset:
    pose: Literal["joint", "by_case", "two_point", "five_point"] = "joint"
    gravity: Literal["integrated", "gated", "first_frame"] = "integrated"
    view_memory: bool = True


PRESETS = {
    "full": Preset(),
    "paper": Preset(pose="by_case", gravity="gated", view_memory=False),
    "2pt": Preset(pose="two_point", gravity="first_frame", view_memory=False),
    "5pt": Preset(pose="five_point", gravity="first_frame", view_memory=False),
}

ABLATIONS = {
    "no view memory": replace(PRESETS["full"], view_memory=False),
}
"""`full` with one addition taken out at a time, for the benchmark."""
