"""The energy scale, from the peaks of sources."""
