"""The tuned path: Tsit5 on a tile of members at once, which sweeps and fits use."""
