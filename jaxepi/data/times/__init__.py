"""Finding the time of each row, and reading it."""
