"""When a sensor sends, and what its silence then means."""
