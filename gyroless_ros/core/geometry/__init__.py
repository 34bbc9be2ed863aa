"""Rotations, cameras and multi-view solvers. Nothing here keeps state or knows a file format."""
