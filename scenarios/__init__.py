"""Experiments on the two nodes."""
