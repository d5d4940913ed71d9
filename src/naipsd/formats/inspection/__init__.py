"""What `naipsd inspect` finds out about a run, and how it says so."""
