"""Tracks features from image to image."""

from gyroless_ros.core.stages.feature_tracker.factory import Tracker, make_tracker
from gyroless_ros.core.stages.feature_tracker.tracker import FeatureTracker

__all__ = ["FeatureTracker", "Tracker", "make_tracker"]
