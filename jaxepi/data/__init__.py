"""Tables of case data."""
