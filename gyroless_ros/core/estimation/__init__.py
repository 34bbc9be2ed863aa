"""Nonlinear least squares over keyframes. This package is independent of any sensor."""
