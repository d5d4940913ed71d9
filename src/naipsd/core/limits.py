"""Sizes far above real use. Past them the input is refused at once, before it can exhaust the machine."""

MAX_TRACE_SAMPLES = 1 << 20
MAX_WINDOW_SAMPLES = 20_000
MAX_CHANNELS = 256
MAX_ENERGY_BINS = 200
MAX_RUNS = 10_000
MAX_NESTING = 20
MAX_TEXT_BYTES = 16 << 20
