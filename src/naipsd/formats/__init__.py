"""One module per file format; each yields the same chunks of hits."""
