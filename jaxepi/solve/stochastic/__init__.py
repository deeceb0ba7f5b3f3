"""A model's flows as the jumps of a Markov chain: exactly, or in binomial steps."""
