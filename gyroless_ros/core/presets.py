"""The methods that are settings of the one pipeline."""

from dataclasses import dataclass, replace
from typing import Literal

from gyroless_ros.core.errors import GyrolessError


@dataclass(frozen=True)
class Preset:
    """The settings of one method. The defaults are those of the method `full`."""

    tracker: Literal["klt", "hybrid"] = "klt"
    feature_multiple: int = 1
    """Multiplies `max_features`, because tracks that drift are needed in larger numbers."""
    fewest_tracks: int = 4
    """The fewest tracks that give a pose. A number this low needs `patch_alignment`."""
    prediction: bool = True
    exposure_normalisation: bool = True
    patch_alignment: bool = True
    rolling_shutter: bool = True
    pose: Literal["joint", "by_case", "two_point", "five_point"] = "joint"
    robust_weights: bool = True
    hypothesis_test: bool = True
    gravity: Literal["integrated", "gated", "first_frame"] = "integrated"
    visual_translation: bool = True
    time_offset: bool = True
    keyframe_database: bool = True

    @property
    def has_window(self) -> bool:
        """Whether the local map is the sliding window. Only that map uses wheels and a floor."""
        return self.pose == "joint"

    @property
    def is_metric(self) -> bool:
        return self.pose == "joint" and self.gravity == "integrated" and self.visual_translation

    def check_can_map(self) -> None:
        if not self.is_metric:
            raise GyrolessError("a map needs positions in metres; use the method full or hybrid")


_FULL = Preset()
_PAPER = Preset(
    feature_multiple=2,
    fewest_tracks=8,
    prediction=False,
    exposure_normalisation=False,
    patch_alignment=False,
    rolling_shutter=False,
    pose="by_case",
    gravity="gated",
    visual_translation=False,
    time_offset=False,
    keyframe_database=False,
)

PRESETS = {
    "full": _FULL,
    "paper": _PAPER,
    "2pt": replace(_PAPER, pose="two_point", gravity="first_frame"),
    "5pt": replace(_PAPER, pose="five_point", gravity="first_frame"),
    "hybrid": replace(_FULL, tracker="hybrid"),
}

ABLATIONS = {
    "no prediction": replace(_FULL, prediction=False),
    "no exposure normalisation": replace(_FULL, exposure_normalisation=False),
    "no patch alignment": replace(_FULL, patch_alignment=False),
    "no rolling shutter": replace(_FULL, rolling_shutter=False),
    "no joint pose": replace(_FULL, pose="by_case", gravity="gated", keyframe_database=False),
    "no robust weights": replace(_FULL, robust_weights=False),
    "no hypothesis test": replace(_FULL, hypothesis_test=False),
    "no visual translation": replace(_FULL, visual_translation=False),
    "no integrated gravity": replace(_FULL, gravity="gated", visual_translation=False),
    "no time offset": replace(_FULL, time_offset=False),
    "no keyframe database": replace(_FULL, keyframe_database=False),
}
"""For the benchmark: `full` without one feature, and without the features that depend on it."""
