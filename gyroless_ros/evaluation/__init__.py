"""Scoring estimates against ground truth, one at a time or as a benchmark."""
