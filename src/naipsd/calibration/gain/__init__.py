"""Each PMT's gain through a run."""
