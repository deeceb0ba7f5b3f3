"""Reproduction numbers, equilibria, stability, bifurcations and formulas."""
