"""Finding the mode of a log density: local methods, and the search from many starts."""
