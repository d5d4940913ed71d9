"""Event building, beam phase, cuts, and finding cuts from the data."""
