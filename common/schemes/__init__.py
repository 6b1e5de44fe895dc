"""The ways of sending."""
