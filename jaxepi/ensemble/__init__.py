"""Sweeps, sensitivity, chunk storage and clusters."""
