"""Compiling for a GPU that is not there, and counting what the compiler made. Nothing is timed."""
