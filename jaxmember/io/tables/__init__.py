"""From bytes to a table of cells that knows its lines, and back. Nothing here knows a model."""
