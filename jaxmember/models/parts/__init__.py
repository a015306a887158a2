"""The optional parts of a sensor, each in a file of its own."""
