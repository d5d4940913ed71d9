"""Compiled kernels on waveforms."""
