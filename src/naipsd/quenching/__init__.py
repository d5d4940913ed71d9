"""Quenching factors: their fit, and the published ones."""
