"""The best path, calibration and points of a finished recording, and their files."""
