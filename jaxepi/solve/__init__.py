"""Diffrax solves and the batched fast path."""
