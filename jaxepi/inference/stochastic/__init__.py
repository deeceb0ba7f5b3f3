"""Likelihoods and fits for a model whose flows are random jumps."""
