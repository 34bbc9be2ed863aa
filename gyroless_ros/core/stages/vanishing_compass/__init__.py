"""Finds the scene's axes in an image by vanishing points, after Huttunen and Piché, 2012."""

from gyroless_ros.core.stages.vanishing_compass.compass import Compass

__all__ = ["Compass"]
