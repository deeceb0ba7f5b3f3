"""How far a fit can be trusted: standard errors, intervals, draws, bands and caveats."""
