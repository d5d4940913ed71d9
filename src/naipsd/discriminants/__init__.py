"""One module per method, behind one protocol."""
