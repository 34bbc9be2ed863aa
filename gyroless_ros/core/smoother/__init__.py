"""The window's factors over all keyframes at once, for refining and calibrating offline."""
