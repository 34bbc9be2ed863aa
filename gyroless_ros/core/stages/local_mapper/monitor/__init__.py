"""Checks that vision and the accelerometer agree, and names the cause if they do not."""
