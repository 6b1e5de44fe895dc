"""Whole series at once: `estimate` and `smooth`, and the compiled loop under them."""
