"""Moved to `jaxepi.core.conserved`."""

from jaxepi.core.conserved import echelon as echelon
