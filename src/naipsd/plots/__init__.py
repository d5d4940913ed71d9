"""Figures in plain matplotlib: results in, a Figure out."""
