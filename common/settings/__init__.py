"""Scenarios: their keys, their files, and the model and random numbers that they describe."""
