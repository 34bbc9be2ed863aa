"""Images in, feature tracks out."""

from gyroless_ros.stages.feature_tracker.tracker import FeatureTracker

__all__ = ["FeatureTracker"]
