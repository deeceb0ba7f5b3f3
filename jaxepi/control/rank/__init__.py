"""Controllability, by the rank of the linearised model."""
