"""Fits in which a parameter drifts, or in which regions share and pool their unknowns."""
