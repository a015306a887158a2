"""Whole logs: tracks, their likelihood, smoothing and resampling."""
