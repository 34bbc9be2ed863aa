"""What every node stands on: the event loop, settings, health, and values between nodes."""
