"""Assumptions about noise that several stages share."""

TRACK_NOISE_PX = 0.15
"""The minimum σ of a track. Smaller residuals only mean that the error changes slowly."""
TRACK_WANDER_PX = 1.5
"""How far a good track may drift from its point as the viewpoint changes."""
UNSEEN_RATE = 0.5
"""The angular speed in rad/s that we assume is possible while vision is lost."""
UNKNOWN_SPEEDS = 10.0
"""The σ of a velocity that nothing has measured, in multiples of `typical_speed`."""
GATE_SIGMAS = 3.0
"""A measurement beyond this many σ is rejected. That happens to 0.3% of good measurements."""
