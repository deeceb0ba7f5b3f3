"""From what a model computes to what a table reports: quantities, delays and noise."""
