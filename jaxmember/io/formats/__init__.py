"""Formats with a layout of their own, which others defined."""
