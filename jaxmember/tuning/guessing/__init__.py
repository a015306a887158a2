"""A rough model from a log alone."""
