"""Estimates attitude from images and an accelerometer. This package uses no files and no ROS."""
