"""XIA digitisers."""
