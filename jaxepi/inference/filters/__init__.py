"""Inference in state-space models. Nothing here knows of epidemics."""
