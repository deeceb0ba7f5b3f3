"""Rates as expressions: parsed from text, read back from JAX, printed, and given to SymPy."""
