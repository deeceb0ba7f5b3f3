"""Many regions in one fit: what they share, and how each one starts."""
