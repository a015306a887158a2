"""Model selection: which optional parts, and which filter."""
