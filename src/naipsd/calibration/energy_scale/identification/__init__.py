"""Which peak is which line, judged by the whole spectrum."""
