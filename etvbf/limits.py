"""Limits on a model and a trigger. docs/operating.md lists them."""

MAX_STATES = 16
MAX_MEASURED = 8
MAX_STATIONS = 32
MAX_MAGNITUDE = 1e15
MAX_SILENCE = 1_000
MAX_LEVEL = 320
