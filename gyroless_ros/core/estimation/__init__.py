"""Nonlinear least squares over keyframes. Nothing here knows a sensor."""
