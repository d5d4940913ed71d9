"""The numbers of the report's optional sections."""
