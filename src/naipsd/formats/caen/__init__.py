"""CAEN digitisers: what CoMPASS, WaveDump and a bare V1730 readout write."""
