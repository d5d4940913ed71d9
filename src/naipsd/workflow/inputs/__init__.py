"""What several scripts read from their jobs in the same way."""
