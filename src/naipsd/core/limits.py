"""Limits past which input is refused at once, before it can exhaust the machine.

Each is a choice: a round number far above real use.
"""

MAX_TRACE_SAMPLES = 1 << 20  # in one hit
MAX_WINDOW_SAMPLES = 20_000  # in the waveform that a discriminant sees
MAX_CHANNELS = 256
MAX_ENERGY_BINS = 200
MAX_RUNS = 10_000
MAX_NESTING = 20  # levels of lists and mappings in a configuration
MAX_TEXT_BYTES = 16 << 20  # in a text file that is read whole
