"""Serving pages to a browser: the live view, and what the phone bridge shares with it."""
