"""Following equilibria along a parameter, and classifying where they change."""
