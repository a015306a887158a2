"""Fitting a model's numbers by gradient."""
