"""What several stages assume about errors."""

TRACK_NOISE_PX = 0.15
"""The least that a track is taken to be off; what looks finer is only slower to change."""
TRACK_WANDER_PX = 1.5
"""How far a sound track may stray from its point as the view around it changes."""
UNSEEN_RATE = 0.5
"""rad/s at which a device may turn while vision does not see it."""
UNKNOWN_SPEEDS = 10.0
"""The σ of a velocity that nothing has measured, in multiples of `typical_speed`."""
GATE_SIGMAS = 3.0
"""Beyond this a measurement is refused; a sound one is, three times in a thousand."""
