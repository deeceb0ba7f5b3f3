"""Keeping a sweep's results, in memory or in a Zarr store."""
