"""The sensor: measures, decides and sends."""
