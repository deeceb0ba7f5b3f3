"""Fitting and uncertainty."""
