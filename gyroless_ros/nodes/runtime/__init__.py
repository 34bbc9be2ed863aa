"""The code that all nodes share: the event loop, settings, health reports and channels."""
