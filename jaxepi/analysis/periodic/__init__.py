"""Rates that repeat, and solutions that do: the periodic R0, cycles and their multipliers."""
