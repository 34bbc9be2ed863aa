"""Attitude from one camera and an accelerometer, with no gyroscope."""
