"""Tracking scan by scan, and saving the tracker."""
