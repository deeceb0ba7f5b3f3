"""What one cell holds: a number, a date or the name of a time."""
