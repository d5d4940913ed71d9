"""The single photoelectron, source peaks and the energy scale."""
