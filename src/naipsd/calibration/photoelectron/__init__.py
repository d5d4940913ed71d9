"""The single photoelectron of each PMT."""
