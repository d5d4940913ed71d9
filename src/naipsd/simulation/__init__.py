"""A simulated campaign, written as real Pixie-16 files."""
