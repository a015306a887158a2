"""From a table to scans: clocks, places and angles, what each row means, and the padding."""
