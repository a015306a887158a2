"""Whole trajectories: the tracks of a filter, revised by all of the log."""
