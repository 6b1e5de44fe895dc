"""The nodes' logs, written and read."""
