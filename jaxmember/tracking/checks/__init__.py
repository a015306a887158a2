"""Signs that a model does not describe a log."""
