"""Models with structure: groups that mix, and places joined by travel."""
