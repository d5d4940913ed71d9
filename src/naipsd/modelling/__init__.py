"""Building a model, and what it finds in an untagged run."""
