"""The largest sizes and values that a model or a trigger may have. docs/operating.md lists them."""

MAX_STATES = 16
MAX_MEASURED = 8  # values in one sensor's sample
MAX_STATIONS = 32
MAX_MAGNITUDE = 1e15  # of any number in a model or a sample
MAX_SILENCE = 1_000  # steps from one send to the next
MAX_SKIPPED = 1_000_000  # periods in the gaps of a series, for a model that must take them one at a time
MAX_LEVEL = 320  # of the rate budget, in either direction; see triggers/budget.py
MAX_SECONDS = 1e11  # of a time; a larger one is probably in milliseconds
