"""The naipsd command."""
