"""The disease-free state, the next-generation matrix, R0 and its sensitivity."""
